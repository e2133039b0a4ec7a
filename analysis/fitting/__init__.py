"""Arrival models for a trace: Poisson, renewal and MMPP, ranked by BIC and checked by simulation."""

from forklab.analysis.fitting.sample import Sample
from forklab.analysis.fitting.selection import ArrivalFit, Candidate, fit_arrivals

__all__ = ["ArrivalFit", "Candidate", "Sample", "fit_arrivals"]
