"""The Monte Carlo runner and its results."""

from samplepower.simulation.runner import simulate

__all__ = ["simulate"]
