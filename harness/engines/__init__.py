"""The live engines, and the `[cluster]` table that picks one."""

from __future__ import annotations

from importlib import import_module

from forklab.harness.engines.base import ClusterSettings

KINDS = {
    "local": "local.LocalSettings",
    "spark": "local.RunningMasterSettings",
    "docker": "docker.DockerSettings",
    "ssh": "ssh.SshSettings",
    "mininet": "mininet.MininetSettings",
}


def settings_class(kind: str) -> type[ClusterSettings]:
    module, name = KINDS[kind].split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)
