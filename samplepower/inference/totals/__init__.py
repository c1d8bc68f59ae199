"""Totals by cell from a subsample, and the errors of any smooth function of them."""
