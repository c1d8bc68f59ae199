"""The model and results classes, hypotheses, and adapters to other packages."""
