"""Power and sample size for the mean of a finite population."""
