"""From influence values and a sampling description to errors, tests and diagnostics."""
