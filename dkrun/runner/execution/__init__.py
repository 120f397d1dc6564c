"""Cutting the work into tasks, and running them here, in workers or on a cluster."""
