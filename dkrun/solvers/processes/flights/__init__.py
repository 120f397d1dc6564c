"""Lévy flights."""
