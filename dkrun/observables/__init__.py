"""What is measured on a state or a series of states."""
