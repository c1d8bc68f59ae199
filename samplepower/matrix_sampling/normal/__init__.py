"""The normal likelihood of incomplete data, and its maximum."""
