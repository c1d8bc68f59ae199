"""Frames and columns in, with an account of every row."""
