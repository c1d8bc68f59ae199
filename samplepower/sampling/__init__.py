"""Sampling designs, and the variances that they imply for any of the models."""
