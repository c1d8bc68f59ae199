"""The statistics of a double sample."""
