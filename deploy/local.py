"""Spark as processes of this machine: a whole cluster on loopback, or only a driver for another's master."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

from forklab.deploy import archive, process, spark
from forklab.deploy.base import DeployError, Program, Session, SparkCluster, Status
from forklab.deploy.java import find_java, spark_home
from forklab.deploy.ledger import Ledger

LOOPBACK = "127.0.0.1"
START_SECONDS = 180
# Settings of the user's own Spark or JVM must not leak into a measurement.
_FOREIGN = re.compile(r"_?(SPARK|PYSPARK|HADOOP|YARN)_|_JAVA_OPTIONS|JAVA_TOOL_OPTIONS|JDK_JAVA_OPTIONS")


class Processes(SparkCluster):
    """What both kinds share: JVMs started here, noted in the ledger, with their logs in its folder."""

    def __init__(self, ledger: Ledger, workers: int) -> None:
        super().__init__(ledger, workers)
        folder = ledger.folder
        self._java = find_java()
        self._logs = folder / "logs"
        self._runtime = spark.Runtime(
            str(self._java.path), str(folder / "java"), str(spark_home()), str(folder / "scratch")
        )
        self._children: list[subprocess.Popen[bytes]] = []

    @property
    def _address(self) -> str:
        return LOOPBACK

    @property
    def _secret(self) -> str | None:
        return self.ledger.secret

    @property
    def _running(self) -> dict[str, process.Identity]:
        return self.ledger.data.setdefault("processes", {})

    def start(self, *, persistent: bool = False) -> None:
        spark.write_java_home(Path(self._runtime.java_home))
        for folder in (self._logs, Path(self._runtime.scratch)):
            folder.mkdir(exist_ok=True)

    def _environment(self) -> dict[str, str]:
        own = {name: value for name, value in os.environ.items() if not _FOREIGN.match(name)}
        own |= self._runtime.environment(self._address) | archive.environment(self._java, self.ledger.folder)
        return own | ({spark.SECRET_VARIABLE: self._secret} if self._secret else {})

    def _note(self, name: str, child: subprocess.Popen[bytes]) -> None:
        self._children.append(child)
        self._running[name] = process.identify(child.pid)
        self.ledger.save()

    def launch(self, program: Program) -> Session:
        name = f"driver-{time.strftime('%H%M%S')}-{secrets.token_hex(2)}"
        folder = self.ledger.folder / name
        (folder / "out").mkdir(parents=True)
        for file in program.files:
            shutil.copyfile(file, folder / file.name)
        command, log = self._runtime.driver(program), self._logs / f"{name}.log"
        session = process.ProcessSession(command, log, env=self._environment(), cwd=folder, grace=15)
        self._note(name, session.process)
        return session

    def stop(self) -> None:
        process.end(self._running.values())
        for child in self._children:
            child.poll()

    def collect_logs(self, folder: Path) -> None:
        home = self.ledger.folder
        with contextlib.suppress(OSError):
            shutil.copytree(self._logs, folder, dirs_exist_ok=True)
            for log in home.glob("worker-*/*/*/stderr"):
                worker, application, executor = log.relative_to(home).parts[:3]
                shutil.copyfile(log, folder / f"{worker}-{application}-executor-{executor}.log")
            for out in home.glob("driver-*/out"):
                if any(out.iterdir()):
                    shutil.copytree(out, folder / out.parent.name, dirs_exist_ok=True)

    def facts(self) -> dict[str, object]:
        return {"java": self._java.version}

    def lacks_archive(self) -> bool:
        return archive.wanted(self._java, self.ledger.folder)

    def build_archive(self) -> None:
        archive.build(self._java, self.ledger.folder)


class LocalCluster(Processes):
    def start(self, *, persistent: bool = False) -> None:
        super().start()
        # Port 0 lets the kernel pick one, so that two runs cannot race for the same.
        self._daemon("master", self._runtime.master(LOOPBACK, 0), persistent)
        self.ledger.data["master"] = url = self._await("master", r"Starting Spark master at (spark://\S+)\s")[
            1
        ]
        for name in self._worker_names:
            self._daemon(
                name, self._runtime.worker(LOOPBACK, url, str(self.ledger.folder / name)), persistent
            )
        if persistent:
            for name in self._worker_names:
                self._await(name, "Successfully registered")

    @property
    def _worker_names(self) -> list[str]:
        return [f"worker-{number}" for number in range(self.workers)]

    def _daemon(self, name: str, command: list[str], persistent: bool) -> None:
        log, folder = self._logs / f"{name}.log", self.ledger.folder
        self._note(
            name, process.spawn(command, log, env=self._environment(), cwd=folder, persistent=persistent)
        )

    def _await(self, name: str, pattern: str) -> re.Match[str]:
        log, deadline = self._logs / f"{name}.log", time.monotonic() + START_SECONDS + 10 * self.workers
        while not (found := re.search(pattern, log.read_text(errors="replace"))):
            if not process.find(self._running[name]) or time.monotonic() > deadline:
                raise DeployError(f"Spark's {name} did not start; its log ends: {process.last_lines(log)}")
            time.sleep(0.05)
        return found

    def status(self) -> list[Status]:
        parts = []
        for name in ("master", *self._worker_names):
            keeper = process.find(self._running[name]) if name in self._running else None
            where = self.ledger.data.get("master", "") if name == "master" else LOOPBACK
            parts.append(
                Status(name, bool(keeper), f"{where}, process {keeper.pid}" if keeper else "not running")
            )
        return parts

    def driver_conf(self) -> dict[str, str]:
        return spark.driver_conf(self.ledger.data["master"], LOOPBACK, sys.executable)


class RunningMaster(Processes):
    """A standalone master that someone else runs. Only the driver is ours."""

    def __init__(
        self, ledger: Ledger, workers: int, url: str, address: str | None, secret: str | None
    ) -> None:
        super().__init__(ledger, workers)
        self._url, self._given_address, self._given_secret = url, address, secret

    def _reach(self) -> str:
        """This machine's address on the way to the master."""
        host, port = self._url.removeprefix("spark://").rsplit(":", 1)
        try:
            with socket.create_connection((host, int(port)), timeout=10) as connection:
                return str(connection.getsockname()[0])
        except OSError as error:
            raise DeployError(
                f"the Spark master at {self._url} is unreachable ({error.strerror or error}); "
                "check cluster.master, and that the master runs"
            ) from None

    @property
    def _address(self) -> str:
        return str(self.ledger.data["address"])

    @property
    def _secret(self) -> str | None:
        return self._given_secret

    def start(self, *, persistent: bool = False) -> None:
        super().start()
        own = self._reach()
        self.ledger.data["address"] = self._given_address or own

    def status(self) -> list[Status]:
        try:
            self._reach()
        except DeployError as error:
            return [Status("master", False, str(error))]
        return [Status("master", True, f"{self._url} answers")]

    def driver_conf(self) -> dict[str, str]:
        conf = spark.driver_conf(self._url, self._address, sys.executable)
        return conf | {"spark.authenticate": "true" if self._secret else "false"}
