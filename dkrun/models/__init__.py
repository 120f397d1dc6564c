"""The equation, its initial states and its theory."""
