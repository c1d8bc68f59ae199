"""What every power class shares."""
