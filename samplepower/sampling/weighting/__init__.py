"""Known population totals, and the weights that reproduce them."""
