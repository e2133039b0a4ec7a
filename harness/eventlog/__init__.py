"""Spark event logs as run folders."""

from forklab.harness.eventlog.importer import analyse_import, import_log

__all__ = ["analyse_import", "import_log"]
