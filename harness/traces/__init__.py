"""Arrival traces, read from files as people save them."""

from forklab.harness.traces.options import TraceOptions
from forklab.harness.traces.reader import ArrivalTrace, read_trace, resolve_arrivals

__all__ = ["ArrivalTrace", "TraceOptions", "read_trace", "resolve_arrivals"]
