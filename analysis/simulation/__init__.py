"""The ideal model: replayed on a given plan, or simulated for as long as a quantile needs."""

from forklab.analysis.simulation.replaying import replay

__all__ = ["replay"]
