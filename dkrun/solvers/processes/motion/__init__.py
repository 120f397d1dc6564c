"""Drift and diffusion, and the exchange through open walls."""
