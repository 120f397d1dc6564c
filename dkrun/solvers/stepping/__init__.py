"""The clock, and every bound on the time step with its constant."""
