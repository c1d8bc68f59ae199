"""What a biased estimator or a wrong variance does to a test."""
