"""What every model and every result shares."""
