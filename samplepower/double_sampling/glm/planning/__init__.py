"""Power, size and cost of a double-sampling GLM."""
