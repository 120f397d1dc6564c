"""The densities and convolutions that formulas and forces read, on the grid or at particles."""
