"""Mass-action reactions."""
