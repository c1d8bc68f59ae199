"""A design tied to the rows of one fit, for linearisation or for replicates."""
