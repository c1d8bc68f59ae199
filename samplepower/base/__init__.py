"""What every family shares. Nothing here imports a family."""
