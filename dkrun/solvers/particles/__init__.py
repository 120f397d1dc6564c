"""Solvers for the particles themselves."""
