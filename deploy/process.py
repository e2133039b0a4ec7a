"""Child processes that cannot outlive their owner, and a line to one."""

from __future__ import annotations

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from forklab.deploy.base import Session, SessionEnded

Identity = Sequence[float]  # process id and start time: an id alone may have been given out again


@cache
def _lifeline() -> int:
    """The reading end of a pipe whose other end this process holds until it dies."""
    return os.pipe()[0]


def spawn(
    command: Sequence[str],
    log: Path,
    *,
    env: Mapping[str, str] | None = None,
    cwd: Path | None = None,
    persistent: bool = False,
    piped: bool = False,
) -> subprocess.Popen[bytes]:
    """Start a command under a keeper, in a session of its own, so that Ctrl-C reaches only the harness."""
    lifeline = () if persistent else (_lifeline(),)
    keeper = [sys.executable, "-I", "-S", str(Path(__file__).with_name("keeper.py")), str(*lifeline or [-1])]
    with log.open("ab") as sink:
        return subprocess.Popen(
            [*keeper, *command],
            stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
            stdout=subprocess.PIPE if piped else sink,
            stderr=sink,
            env=env,
            cwd=cwd,
            pass_fds=lifeline,
            start_new_session=True,
        )


def identify(pid: int) -> Identity:
    # Counted from boot, so that setting the clock changes nothing.
    return [pid, psutil.Process(pid).create_time() - psutil.boot_time(), psutil.boot_time()]


def find(identity: Identity) -> psutil.Process | None:
    """The process, if it still runs."""
    try:
        process = psutil.Process(int(identity[0]))
        _, started, boot = identify(process.pid)
        same = abs(started - identity[1]) < 0.005 and abs(boot - identity[2]) < 60
        return process if same and process.status() != psutil.STATUS_ZOMBIE else None
    except psutil.Error:
        return None


def end(identities: Iterable[Identity]) -> None:
    """Kill these keepers with all that they started, and wait until they are gone."""
    doomed: list[psutil.Process] = []
    for keeper in filter(None, map(find, identities)):
        with contextlib.suppress(psutil.Error, ProcessLookupError):
            family = keeper.children(recursive=True)
            doomed += [keeper, *family]
            os.killpg(keeper.pid, signal.SIGKILL)
    for process in doomed:  # PySpark's workers leave the group
        with contextlib.suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 10
    while any(map(_runs, doomed)) and time.monotonic() < deadline:
        time.sleep(0.02)


def _runs(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def last_lines(log: Path, count: int = 4) -> str:
    """The end of a log without its stack frames, for an error message."""
    try:
        lines = log.read_bytes()[-20_000:].decode(errors="replace").splitlines()
    except OSError:
        return ""
    return " | ".join([line[:300] for line in lines if line.strip() and not line[0].isspace()][-count:])


class ProcessSession(Session):
    """Starts the command with `spawn`. Its standard error goes to the log."""

    def __init__(self, command: Sequence[str], log: Path, *, grace: float = 5.0, **options: Any) -> None:
        self._log, self._grace = log, grace
        self.process = spawn(command, log, piped=True, **options)
        self.identity = identify(self.process.pid)
        # Threads own both pipes, so that a frozen program cannot block the caller.
        self._outgoing: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._incoming: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        for pump in (self._write, self._read):
            threading.Thread(target=pump, daemon=True).start()

    def _write(self) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError), self.process.stdin as pipe:
            for chunk in iter(self._outgoing.get, None):
                pipe.write(chunk)
                pipe.flush()

    def _read(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            for line in pipe:
                if line.endswith(b"\n"):
                    self._incoming.put(line[:-1].decode(errors="replace"))
        self._incoming.put(None)

    def send(self, lines: Iterable[str]) -> None:
        self._outgoing.put("".join(f"{line}\n" for line in lines).encode())

    def receive(self, timeout: float) -> str | None:
        try:
            line = self._incoming.get(timeout=timeout)
        except queue.Empty:
            return None
        if line is None:
            self._incoming.put(None)
            said = last_lines(self._log, 2)
            raise SessionEnded(
                "the submitter ended unexpectedly" + (f"; its log ends: {said}" if said else "")
            )
        return line

    def close(self) -> None:
        self._outgoing.put(None)
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(self._grace)
        finally:
            end([self.identity])
            self.process.poll()
