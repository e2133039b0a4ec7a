"""Spark in containers on the hosts of a testbed, whose Docker engines are reached over SSH."""

__all__: list[str] = []
