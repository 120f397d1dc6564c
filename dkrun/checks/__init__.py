"""What is refused, and what is warned of, before a run starts."""
