"""`make bench`: dkrun beside its peers. Every figure is a ratio from one run."""
