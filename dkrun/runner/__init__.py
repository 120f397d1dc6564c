"""One run, ensembles and sweeps, on one core, a process pool or a cluster."""
