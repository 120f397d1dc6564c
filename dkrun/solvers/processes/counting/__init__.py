"""Counting currents. These processes move nothing, but watch what the others move."""
