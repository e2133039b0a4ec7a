"""Spark in containers: on this machine's engine, and the layer that `forklab.deploy.ssh` uses on each host."""

__all__: list[str] = []
