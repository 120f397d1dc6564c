"""The state that a realization begins with."""
