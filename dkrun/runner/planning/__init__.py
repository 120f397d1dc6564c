"""What a config asks for, whether it can run, and whether it continues an earlier run."""
