"""Compiles the submitter with the Scala compiler that the pyspark wheel carries."""

from __future__ import annotations

import hashlib
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
MAIN_CLASS = "forklab.Submitter"
PYTHON_PROGRAM = HERE / "forklab_tasks.py"


class BuildError(RuntimeError):
    """The submitter did not compile."""


def jar_path(spark_home: Path, cache: Path) -> Path:
    """Where the jar for these sources and this Spark is kept."""
    digest = hashlib.sha256(" ".join(jar.name for jar in spark_home.glob("jars/spark-core*")).encode())
    for source in sorted(HERE.glob("*.scala")):
        digest.update(source.read_bytes())
    return cache / f"submitter-{digest.hexdigest()[:16]}" / "submitter.jar"


def build_jar(java: Path, spark_home: Path, jar: Path) -> None:
    jar.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=jar.parent) as scratch:
        draft = Path(scratch, jar.name)
        jvm = [str(java), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", f"{spark_home}/jars/*"]
        compiler = ["scala.tools.nsc.Main", "-usejavacp", "-nowarn", "-d", str(draft)]
        sources = map(str, sorted(HERE.glob("*.scala")))
        try:
            subprocess.run(
                [*jvm, *compiler, *sources], capture_output=True, text=True, timeout=600, check=True
            )
        except subprocess.TimeoutExpired:
            raise BuildError(
                "the Scala compiler did not end in 10 minutes; is the machine overloaded?"
            ) from None
        except subprocess.CalledProcessError as error:
            said = f"{error.stdout}{error.stderr}"[:1500]
            raise BuildError(
                f"the submitter did not compile against the Spark in {spark_home}: {said}"
            ) from None
        draft.replace(jar)
