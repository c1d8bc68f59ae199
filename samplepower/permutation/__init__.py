"""Means of a finite population, adjusted for auxiliary variables with known means."""
