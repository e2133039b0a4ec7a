"""A Spark cluster in containers on any number of engines, and the case of this machine's alone."""

from __future__ import annotations

import contextlib
import importlib.metadata
import re
import secrets
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forklab.deploy import spark
from forklab.deploy.base import DeployError, Program, Session, SparkCluster, Status
from forklab.deploy.docker import agent, image
from forklab.deploy.docker.cores import Cpu, place
from forklab.deploy.docker.engine import Engine, LocalEngine, docker_variables, in_parallel
from forklab.deploy.docker.host import Host, Lease
from forklab.deploy.docker.link import Link
from forklab.deploy.java import SUPPORTED
from forklab.deploy.ledger import Ledger

START_SECONDS = 180
MASTER_MEMORY, DRIVER_MEMORY = "1g", "4g"


class ContainerCluster(SparkCluster):
    """Each host has a keeper container, with which all its others end. The first also has the master and
    the drivers. Workers are numbered across the hosts.
    """

    def __init__(self, ledger: Ledger, hosts: Sequence[Host], base: str | None, memory: str) -> None:
        super().__init__(ledger, sum(len(host.workers) for host in hosts))
        self._hosts, self._head, self._base, self._memory = hosts, hosts[0], base, memory
        self._links: list[Link] = []
        self._launched = False

    def _reach(self, host: Host) -> None:
        """Check a host before anything is created on any."""
        host.engine.require_limits()

    def _check_together(self) -> None:
        """Check that the hosts, once reached, fit one another."""

    def _provide_image(self, helper: Engine | None = None) -> tuple[str, list[Engine]]:
        return image.provide([host.engine for host in self._hosts], helper, self._base, self.say)

    def _notes(self, host: Host) -> dict[str, Any]:
        return dict(self.ledger.data.get("hosts", {}).get(host.name, {}))

    def _address(self, host: Host, role: str) -> str:
        return str(self._notes(host)["containers"][role]["address"])

    def _daemons(self, host: Host) -> list[str]:
        return [*(["master"] if host is self._head else []), *host.workers]

    def start(self, *, persistent: bool = False) -> None:
        data = self.ledger.data
        in_parallel(self._reach, self._hosts)
        self._check_together()
        data["image"], sent = self._provide_image()
        data["image_sent_to"] = [engine.name for engine in sent]
        self.ledger.save()  # from here on, `stop` has something to look for
        self.say(f"Starting {self.workers} containers")
        furnished = in_parallel(lambda host: self._furnish(host, persistent), self._hosts)
        data["hosts"] = {host.name: notes for host, notes in zip(self._hosts, furnished, strict=True)}
        self.ledger.save()
        self._check_paths()
        runtime, address = self._runtime(self._head, "master"), self._address(self._head, "master")
        self._order(self._head, "master", runtime.master(address, 0))
        data["master"] = self._await(self._head, "master", r"(?<=Starting Spark master at )spark://\S+(?=\s)")
        self.ledger.save()
        in_parallel(lambda host: self._start_workers(host, persistent), self._hosts)

    def _furnish(self, host: Host, persistent: bool) -> dict[str, Any]:
        """Start a host's containers, as yet without Spark, and describe them."""
        tag = self.ledger.data["image"]
        host.prepare()
        address = host.run(agent.KEEPER, tag, None if persistent else host.lease.grace)
        if not persistent:
            self._links.append(Link(host, agent.KEEPER))
        survey = host.ask("survey")
        self._check_base(survey)
        cpus = [Cpu(**cpu) for cpu in survey.pop("cpus")]
        if host.cpus is not None:
            if unknown := set(host.cpus) - {cpu.number for cpu in cpus}:
                raise DeployError(
                    f"{host.name} has no CPU {min(unknown)} for containers, but {cpus[0].number} to "
                    f"{cpus[-1].number}; correct its `cpus` in [cluster]"
                )
            cpus = [cpu for cpu in cpus if cpu.number in host.cpus]
        placed = place(host.name, cpus, host.pinned_cpus(), len(host.workers), host is self._head)
        host.confine(agent.KEEPER, placed.others)  # so that relaying records disturbs no worker
        containers: dict[str, Any] = {agent.KEEPER: {"address": address, "cpus": placed.others}}
        for role in self._daemons(host):
            own = placed.others if role == "master" else placed.workers[host.workers.index(role)]
            memory = MASTER_MEMORY if role == "master" else self._memory
            containers[role] = {"address": host.run(role, tag, cpus=own, memory=memory), "cpus": own}
        info = host.engine.info
        about = {"docker": info["ServerVersion"], "kernel": info["KernelVersion"], "cpus": info["NCPU"]}
        return {**about, **survey, "containers": containers, "warnings": placed.warnings}

    def _check_base(self, survey: dict[str, Any]) -> None:
        java, python = survey["java_version"], survey["python_version"]
        least = re.findall(r"\d+", importlib.metadata.metadata("pyspark")["Requires-Python"])[:2]
        if not java or int(re.split(r"\D", java)[0]) not in SUPPORTED or python < list(map(int, least)):
            raise DeployError(
                f"cluster.base_image has Java {java or 'missing'} and Python {python[0]}.{python[1]}; "
                f"choose one with Java 17 or 21 and Python {'.'.join(least)} or later on its PATH"
            )

    def _check_paths(self) -> None:
        """Spark would only hang. Executors dial the driver, the master dials workers, and they each other."""
        ends = [(self._head, agent.KEEPER, "the driver")]
        ends += [(host, host.workers[0], "the workers") for host in self._hosts if host.workers]
        with contextlib.ExitStack() as listeners:

            def listen(end: tuple[Host, str, str]) -> tuple[str, int]:
                host, role, _ = end
                address = self._address(host, role)
                stream = host.engine.open(host.container(role), "listen", address=address)
                listeners.callback(stream.close)
                if "error" in (answer := host.engine.answer(stream)):
                    raise DeployError(
                        f"{host.name} cannot listen on {address} ({answer['error']}); set its `address` in "
                        "cluster.hosts to one that `ip address` shows there"
                    )
                return address, answer["port"]

            def reach(end: tuple[Host, str, str]) -> None:
                host, role, who = end
                if failure := host.engine.ask(host.container(role), "reach", targets=targets):
                    (other, _, whom), (address, port) = ends[failure["index"]], targets[failure["index"]]
                    raise DeployError(
                        f"{who} on {host.name} cannot reach {whom} on {other.name} at {address}, port {port} "
                        f"({failure['error']}). Check that address, and let the firewall pass TCP between "
                        "the experiment's addresses on all ports"
                    )

            targets = in_parallel(listen, ends)
            in_parallel(reach, ends[1:])
            reach(ends[0])

    def _runtime(self, host: Host, role: str) -> spark.Runtime:
        scratch = f"{agent.WORK}/{role}/scratch"
        return spark.Runtime(self._notes(host)["java"], image.JAVA_HOME, image.SPARK_HOME, scratch)

    def _order(self, host: Host, role: str, command: list[str], files: Sequence[Path] = ()) -> None:
        daemon = role in self._daemons(host)
        environment = self._runtime(host, role).environment(
            self._address(host, role if daemon else agent.KEEPER)
        )
        if daemon:
            # Here this moves only the web pages, which cannot be switched off and ask for no secret.
            environment["SPARK_LOCAL_IP"] = "127.0.0.1"
        host.order(role, command, environment | {spark.SECRET_VARIABLE: self.ledger.secret}, files)

    def _start_workers(self, host: Host, wait: bool) -> None:
        for role in host.workers:
            address, work = self._address(host, role), f"{agent.WORK}/logs/{role}"
            self._order(
                host, role, self._runtime(host, role).worker(address, self.ledger.data["master"], work)
            )
        for role in host.workers if wait else ():
            self._await(host, role, "Successfully registered")

    def _await(self, host: Host, role: str, pattern: str) -> str:
        deadline = time.monotonic() + START_SECONDS + 10 * len(host.workers)
        while True:
            seen = host.patiently(lambda: host.ask("watch", name=role, pattern=pattern, seconds=10))
            if "found" in seen:
                return str(seen["found"])
            if seen["ended"] or time.monotonic() > deadline:
                raise DeployError(f"Spark's {role} on {host.name} did not start; its log ends: {seen['log']}")

    def launch(self, program: Program) -> Session:
        head = self._head
        if not self._launched:
            # The driver of a killed run would hold the cores until its grace time is over.
            head.remove_containers("driver")
            in_parallel(lambda host: host.ask("forget_runs"), self._hosts)
            self._launched = True

        def attempt() -> Link:
            role = f"driver-{time.strftime('%H%M%S')}-{secrets.token_hex(2)}"
            cpus = self._notes(head)["containers"][agent.KEEPER]["cpus"]
            head.run(role, self.ledger.data["image"], head.lease.grace, cpus, DRIVER_MEMORY)
            self._order(head, role, self._runtime(head, role).driver(program), program.files)
            return Link(head, role)

        self._links.append(link := head.patiently(attempt))
        return link

    def driver_conf(self) -> dict[str, str]:
        address, python = self._address(self._head, agent.KEEPER), self._notes(self._head)["python"]
        return spark.driver_conf(self.ledger.data["master"], address, python)

    def _status(self, host: Host) -> list[Status]:
        try:
            states = host.patiently(host.states)
        except DeployError as error:
            return [Status(role, False, str(error)) for role in self._daemons(host)]
        parts = []
        for role in self._daemons(host):
            state, noted = states.get(role, "gone"), self._notes(host).get("containers", {}).get(role)
            if state != "running" or not noted:
                parts.append(Status(role, False, f"{host.name}: its container is {state}"))
                continue
            where = self.ledger.data.get("master", "") if role == "master" else noted["address"]
            pinned = f", CPU {noted['cpus'][0]}" if len(noted["cpus"]) == 1 else ""
            parts.append(Status(role, True, f"{host.name}: {where}{pinned}"))
        return parts

    def status(self) -> list[Status]:
        parts = [part for found in in_parallel(self._status, self._hosts) for part in found]
        self._hang_up_if_idle()
        return parts

    def collect_logs(self, folder: Path) -> None:
        def collect(host: Host) -> None:
            try:
                host.patiently(lambda: host.fetch_logs(folder, self.ledger.data["image"]))
            except DeployError as error:
                folder.mkdir(parents=True, exist_ok=True)
                with (folder / "missing-logs.txt").open("a") as note:
                    print(error, file=note)

        if "image" in self.ledger.data:
            in_parallel(collect, self._hosts)
            self._hang_up_if_idle()

    def _hang_up_if_idle(self) -> None:
        """Nothing tells a standing cluster's object that it is no longer needed."""
        if not any(link.active for link in self._links):
            for host in self._hosts:
                host.engine.close()

    def stop(self) -> None:
        try:
            if "image" in self.ledger.data:
                in_parallel(lambda host: host.patiently(host.clear), self._hosts)
        except DeployError as error:
            raise DeployError(
                f"{error}\nSomething may be left there: run `forklab cluster down` on this file later. "
                f"If the engine is gone for good, delete {self.ledger.folder}"
            ) from None
        finally:
            for link in self._links:
                link.drop()
            self._hang_up_if_idle()

    def facts(self) -> dict[str, object]:
        data = self.ledger.data
        hosts = {
            name: {key: value for key, value in notes.items() if key != "warnings"}
            for name, notes in data.get("hosts", {}).items()
        }
        return {"image": data.get("image"), "image_sent_to": data.get("image_sent_to"), "hosts": hosts}

    def warnings(self) -> list[str]:
        return [warning for host in self._hosts for warning in self._notes(host).get("warnings", ())]


class DockerCluster(ContainerCluster):
    """All on this machine's engine, on a network with no way in or out."""

    def __init__(
        self, ledger: Ledger, workers: int, base: str | None, memory: str, cpus: Sequence[int] | None
    ) -> None:
        # `down` must find the same engine, even if DOCKER_HOST has changed since.
        engine = LocalEngine(ledger.data.setdefault("docker", docker_variables()))
        names = [f"worker-{number}" for number in range(workers)]
        # A local connection closes when its process dies, so silence, as after Ctrl-Z, means nothing.
        lease = Lease(grace=2, silence=None)
        host = Host(engine, ledger.id, names, lease, {"driver": "bridge", "internal": True}, cpus)
        super().__init__(ledger, [host], base, memory)
