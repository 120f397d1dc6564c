"""Figures from result files, one module per kind."""
