"""The ratio of two means of a regression, its exact confidence set, and designs for it."""
