"""The command lines and environment of Spark's JVMs, wherever they run."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path

from forklab.deploy.base import Program

# Spark reads the secret from this variable and hands it on to executors in the same way.
SECRET_VARIABLE = "_SPARK_AUTH_SECRET"

_OPENS = (
    "java.lang java.lang.invoke java.lang.reflect java.io java.net java.nio java.util java.util.concurrent "
    "java.util.concurrent.atomic jdk.internal.ref sun.nio.ch sun.nio.cs sun.util.calendar"
)
_ACCESS = (
    "-XX:+IgnoreUnrecognizedVMOptions",
    *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENS.split()),
    "--enable-native-access=ALL-UNNAMED",
    "-Dio.netty.tryReflectionSetAccessible=true",
)
_DAEMON = {
    "spark.authenticate": "true",
    "spark.master.rest.enabled": "false",
    # The web pages cannot be switched off, so they must at least be read-only.
    "spark.ui.killEnabled": "false",
    "spark.master.ui.decommission.allow.mode": "DENY",
    "spark.port.maxRetries": "0",
}


def write_java_home(folder: Path) -> None:
    """Fill the folder that Spark is given as its JAVA_HOME: a wrapper around Java, and the log settings."""
    source = Path(__file__).parent / "runtime"
    (folder / "bin").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source / "java.sh", folder / "bin/java")
    (folder / "bin/java").chmod(0o755)
    shutil.copyfile(source / "log4j2.properties", folder / "log4j2.properties")


@dataclass(frozen=True)
class Runtime:
    """Paths as the JVMs see them, in a container for instance."""

    java: str  # the real one
    java_home: str  # filled by `write_java_home`
    spark_home: str
    scratch: str  # exists and is writable

    def environment(self, address: str) -> dict[str, str]:
        """For any JVM that is to listen on this address alone. The caller adds `SECRET_VARIABLE`."""
        return {
            "FORKLAB_JAVA": self.java,
            "JAVA_HOME": self.java_home,
            "SPARK_HOME": self.spark_home,
            "SPARK_SCALA_VERSION": "2.13",
            "SPARK_LOCAL_DIRS": self.scratch,
            "SPARK_LOCAL_IP": address,
            "SPARK_LOCAL_HOSTNAME": address,
        }

    def master(self, address: str, port: int) -> list[str]:
        return self._daemon("master.Master", "--host", address, "--port", str(port))

    def worker(self, address: str, master_url: str, work: str, port: int = 0) -> list[str]:
        """Its executors log below `work`."""
        size = ("--cores", "1", "--memory", "1t")  # the driver's settings decide an executor's memory
        return self._daemon(
            "worker.Worker", "--host", address, "--port", str(port), *size, "-d", work, master_url
        )

    def driver(self, program: Program) -> list[str]:
        """To be run in the folder that holds the program's files."""
        jars = ":".join(file.name for file in program.files if file.suffix == ".jar")
        # The first two put off a full collection, which would stall the arrivals.
        memory = ("-Xms512m", "-XX:MetaspaceSize=256m", "-Xmx2g")
        return [f"{self.java_home}/bin/java", *memory, *_ACCESS, "-cp", jars, program.main_class]

    def _daemon(self, name: str, *arguments: str) -> list[str]:
        options = ("-Xmx256m", *_ACCESS, *(f"-D{key}={value}" for key, value in _DAEMON.items()))
        main = f"org.apache.spark.deploy.{name}"
        return [
            f"{self.java_home}/bin/java",
            *options,
            "-cp",
            self.java_home,
            main,
            "--webui-port",
            "0",
            *arguments,
        ]


def driver_conf(master_url: str, address: str, python: str) -> dict[str, str]:
    """The part of `SparkCluster.driver_conf` that every cluster of ours shares."""
    return {
        "spark.master": master_url,
        "spark.authenticate": "true",
        "spark.driver.host": address,
        "spark.driver.bindAddress": address,
        "spark.pyspark.python": python,
    }
