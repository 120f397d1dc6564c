"""The result file, and the checkpoint that is the record while a run is under way."""
