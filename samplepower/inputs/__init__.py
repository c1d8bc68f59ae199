"""From frames and formulas to checked float arrays."""
