"""Formulas that keep missing values."""
