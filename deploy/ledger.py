"""The private, durable note of what one cluster has created."""

from __future__ import annotations

import fcntl
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any


def _home(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or Path.home() / default) / "forklab"


def cache_folder() -> Path:
    """For what can be built again, such as the compiled submitter."""
    return _home("XDG_CACHE_HOME", ".cache")


def _clusters() -> Path:
    return _home("XDG_STATE_HOME", ".local/state") / "clusters"


class Ledger:
    """A folder that only its user can read, with JSON `data` and room for scratch files.

    A process claims the ledger while it uses the cluster. The claim is a file lock, so it ends with the
    process, and a crashed run's cluster can be told from a running one's.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock: int | None = None
        self.data = self._read()

    def _read(self) -> dict[str, Any]:
        try:
            return json.loads((self.folder / "ledger.json").read_text())
        except (OSError, ValueError):
            return {}

    @classmethod
    def create(cls, name: str) -> Ledger:
        """A new ledger, claimed. `name` groups the clusters of one experiment file."""
        folder = _clusters() / f"{name}-{secrets.token_hex(4)}"
        folder.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(mode=0o700)
        ledger = cls(folder)
        ledger.claim()
        ledger.data["secret"] = secrets.token_hex(32)
        ledger.save()
        return ledger

    @classmethod
    def find(cls, name: str) -> list[Ledger]:
        return [cls(folder) for folder in sorted(_clusters().glob(f"{name}-*"))]

    @property
    def id(self) -> str:
        """Unique, and safe in the name or label of a container or network."""
        return self.folder.name

    @property
    def secret(self) -> str:
        return str(self.data["secret"])

    def save(self) -> None:
        draft = self.folder / "ledger.json.new"
        draft.write_text(json.dumps(self.data))
        draft.replace(self.folder / "ledger.json")

    def claim(self) -> bool:
        """False if another user of the cluster holds it."""
        if self._lock is None:
            try:
                handle = os.open(self.folder, os.O_RDONLY)
            except FileNotFoundError:
                return False
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(handle)
                return False
            self._lock, self.data = handle, self._read()  # its last holder may have added to it
        return True

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.release()
