"""The parts of the equation that an operator-split step takes in turn."""
