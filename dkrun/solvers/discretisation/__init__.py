"""What the processes act on: cells with their face rates, and particles."""
