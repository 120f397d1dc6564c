"""What is known of an equation without running it. A result is None where it does not apply."""
