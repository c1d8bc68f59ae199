"""The checks behind a fit's warnings and its choice of errors."""
