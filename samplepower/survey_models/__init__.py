"""Everyday survey analysis: descriptive statistics, tables and regression under a design."""
