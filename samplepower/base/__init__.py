"""Errors, checks, types, access to plotting, and the saved format."""
