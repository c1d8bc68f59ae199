"""Regression with a costly outcome on some rows and a cheap surrogate on all."""
