"""The best rows to measure next."""
