"""Drawing a sample from a population frame."""
