"""Solvers for the density on a grid, with or without noise."""
