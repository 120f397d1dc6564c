"""Conclusions that rest on several series."""
