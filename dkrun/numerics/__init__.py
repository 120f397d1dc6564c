"""Grids, transforms, threads and random numbers. Nothing here knows any physics."""
