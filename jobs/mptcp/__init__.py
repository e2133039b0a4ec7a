"""The submitter for network paths: a sender and a receiver that share one machine's clock.

The sender speaks `forklab.jobs.protocol`. Both need nothing but the standard library.
"""

__all__: list[str] = []
