"""Linear algebra, distributions and sandwiches, on arrays only."""
