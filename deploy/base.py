"""What every deployment offers: a cluster that cleans up after itself, and a line to a program on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from forklab.deploy.ledger import Ledger


class DeployError(RuntimeError):
    """Something failed on the way. The message names what, where, and the remedy."""


class Unavailable(DeployError):
    """This machine lacks something that the deployment needs. Nothing was started."""


class SessionEnded(DeployError):
    """The program is gone, and all that it wrote has been received."""


@dataclass(frozen=True)
class Status:
    """A part of a cluster, or a need of one, and how it is."""

    name: str
    ok: bool
    detail: str  # with the remedy, if it is not ok


class Session(ABC):
    """Lines to a program's standard input and from its standard output. None is lost or repeated.

    If the harness dies, the program's input ends.
    """

    @abstractmethod
    def send(self, lines: Iterable[str]) -> None: ...

    @abstractmethod
    def receive(self, timeout: float) -> str | None:
        """The next line, or None if none came in time. Raises `SessionEnded` after the last."""

    @abstractmethod
    def close(self) -> None:
        """End the program's input, and the program too if it lingers. Safe to call again."""


@dataclass(frozen=True)
class Program:
    """A JVM program. It runs in a folder of its own that holds `files`, with Spark and its jars on the
    class path. What it writes below `out/` there comes back with the logs.
    """

    main_class: str
    files: tuple[Path, ...]


class SparkCluster(ABC):
    """A standalone master and one-core workers.

    Everything is noted in the ledger before it is created, so that an object built later on the same
    ledger can use the cluster without `start`, or `stop` it after a crash.
    """

    def __init__(self, ledger: Ledger, workers: int) -> None:
        self.ledger, self.workers = ledger, workers
        self.say: Callable[[str], None] = lambda what: None  # for a slow step, such as building an image

    @abstractmethod
    def start(self, *, persistent: bool = False) -> None:
        """Unless it is persistent, the cluster goes away by itself when this process dies.

        The caller calls `stop` if this fails.
        """

    @abstractmethod
    def stop(self) -> None:
        """Remove what the ledger names, and nothing else. Safe at any stage, and to call again."""

    @abstractmethod
    def status(self) -> list[Status]:
        """The master and each worker. Called between plans, never during one."""

    @abstractmethod
    def driver_conf(self) -> dict[str, str]:
        """The Spark settings that a driver needs here: master, addresses, ports, Python. No secret."""

    @abstractmethod
    def launch(self, program: Program) -> Session:
        """Start a driver beside the workers, with the secret in its environment."""

    @abstractmethod
    def collect_logs(self, folder: Path) -> None:
        """Copy the logs of the daemons, executors and drivers into this folder, as far as they can be had."""

    def facts(self) -> dict[str, object]:
        """What the manifest should say of this deployment, as JSON values."""
        return {}

    def warnings(self) -> list[str]:
        """What may distort a measurement here, as sentences for the user."""
        return []
