"""Bounds and exact results."""

from forklab.analysis.theory.solving import solve

__all__ = ["solve"]
