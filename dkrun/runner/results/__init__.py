"""Gathering what tasks return, in the checkpoint and in the result file."""
