"""The one image: named after its content, built once, and sent to the engines that lack it."""

from __future__ import annotations

import hashlib
import re
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import docker

from forklab.deploy import spark
from forklab.deploy.base import DeployError
from forklab.deploy.docker.engine import AGENT, Engine, in_parallel
from forklab.deploy.java import spark_home, spark_version

SPARK_HOME, JAVA_HOME = "/opt/spark", "/opt/forklab/java"
USER = 10001  # as in the Dockerfile
LABEL = "forklab.image"
_HERE = Path(__file__).parent
# SQL, machine learning, other cluster managers and the compiler: over two thirds of the jars' size.
_UNUSED = re.compile(
    r"spark-(catalyst|connect|graphx|hive|kubernetes|mllib|pipelines|repl|sql|streaming|yarn)|"
    r"algebra_|arpack|arrow-|blas-|breeze|cats-|connect-repl|curator-|datanucleus-|derby|hive-|icu4j|jline|"
    r"kubernetes-|lapack|orc-|parquet-|rocksdbjni|scala-compiler|spire|vertx-|volcano-|zookeeper|"
    r"netty-.*-(osx|windows)-"
)


def bases(base: str | None) -> dict[str, str]:
    """The Dockerfile's arguments that name images."""
    defaults = re.findall(r"^ARG (\w+)=(\S+)", (_HERE / "Dockerfile").read_text(), re.MULTILINE)
    return {name: base or default for name, default in defaults}


def _context(scratch: Path) -> dict[str, Path]:
    home = spark_home()
    spark.write_java_home(scratch / "java")
    (scratch / "empty").touch()
    files = {
        "/Dockerfile": _HERE / "Dockerfile",
        AGENT: _HERE / "agent.py",
        f"{SPARK_HOME}/RELEASE": scratch / "empty",
    }
    for library in home.glob("python/lib/*.zip"):
        files[f"{SPARK_HOME}/python/lib/{library.name}"] = library
    for path in (scratch / "java").rglob("*"):
        if path.is_file():
            files[f"{JAVA_HOME}/{path.relative_to(scratch / 'java')}"] = path
    for jar in (home / "jars").glob("*.jar"):
        if not _UNUSED.match(jar.name):
            files[f"{SPARK_HOME}/jars/{jar.name}"] = jar
    return {name[1:]: files[name] for name in sorted(files)}


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _recipe(files: dict[str, Path], base: str | None) -> str:
    """Stands for all that goes into the image, but for the base's own content."""
    contents = (f"{name} {hashlib.sha256(path.read_bytes()).hexdigest()}" for name, path in files.items())
    return _digest([*bases(base).values(), *contents])


def _inspect(engine: Engine, image: str) -> dict[str, Any] | None:
    with engine.doing(f"look for the image {image}") as api:
        try:
            return dict(api.inspect_image(image))
        except docker.errors.NotFound:
            return None


def _tag(engine: Engine, recipe: str, base: str | None) -> str | None:
    """What the image would be called if it were built here. None if the base is not here."""
    layers = []
    for name in bases(base).values():
        if not (found := _inspect(engine, name)):
            return None
        layers += found["RootFS"]["Layers"]
    return f"forklab:{spark_version()}-{_digest([recipe, *layers])}"


def _follow(engine: Engine, what: str, messages: Iterable[dict[str, Any]], remedy: str = "") -> None:
    for message in messages:
        if "error" in message:
            raise DeployError(f"{engine.name}: could not {what}: {message['error'].strip()}{remedy}")


def _pull(engine: Engine, base: str | None) -> None:
    for name in dict.fromkeys(bases(base).values()):
        if not _inspect(engine, name):
            what = f"pull the base image {name}"
            try:
                with engine.doing(what) as api:
                    _follow(engine, what, api.pull(name, stream=True, decode=True))
            except DeployError as error:
                raise DeployError(
                    f"{error}. Load it with `docker load`, or set cluster.base_image to an image that is "
                    "there and has Java and Python"
                ) from None


def _build(engine: Engine, files: dict[str, Path], tag: str, arguments: dict[str, str]) -> None:
    with tempfile.TemporaryFile() as context:
        with tarfile.open(fileobj=context, mode="w") as archive:
            for name, path in files.items():
                # Owner, time and mode are fixed, so that the user's umask does not shape the image.
                entry = tarfile.TarInfo(name)
                entry.size, entry.mode = path.stat().st_size, 0o755 if "/bin/" in name else 0o644
                with path.open("rb") as file:
                    archive.addfile(entry, file)
        context.seek(0)
        with engine.doing("build the image") as api:
            messages = api.build(
                fileobj=context,
                custom_context=True,
                tag=tag,
                buildargs=arguments,
                network_mode="none",
                rm=True,
                forcerm=True,
                decode=True,
                use_config_proxy=False,
            )
            _follow(engine, "build the image", messages)


def _send(source: Engine, tag: str, targets: Sequence[Engine]) -> None:
    def load(target: Engine) -> None:
        with open(saved.name, "rb") as file, target.doing("load the image") as api:
            _follow(target, "load the image", api.load_image(file))

    with tempfile.NamedTemporaryFile(prefix="forklab-image-") as saved:
        with source.doing("save the image") as api:
            saved.writelines(api.get_image(tag))
        saved.flush()
        in_parallel(load, targets)


def _choose(sources: Sequence[Engine], recipe: str, base: str | None) -> tuple[Engine, str] | None:
    """An engine that has the base, or else one that has an image made from it, and that image's tag."""
    for engine in sources:
        if tag := _tag(engine, recipe, base):
            return engine, tag
    for engine in sources:
        with engine.doing("list images") as api:
            for image in api.images(filters={"label": f"{LABEL}={recipe}"}):
                for tag in image["RepoTags"] or ():
                    if tag.startswith("forklab:"):
                        return engine, tag
    return None


def provide(
    targets: Sequence[Engine], helper: Engine | None, base: str | None, say: Callable[[str], None]
) -> tuple[str, list[Engine]]:
    """Get the image onto every target; `helper` may build it. Gives its tag and where it was sent."""
    sources = [helper, *targets] if helper else list(targets)
    with tempfile.TemporaryDirectory() as scratch:
        files = _context(Path(scratch))
        recipe = _recipe(files, base)
        if not (choice := _choose(sources, recipe, base)):
            say("Pulling the base image")
            _pull(sources[0], base)
            choice = _choose(sources, recipe, base)
            assert choice is not None
        builder, tag = choice
        holders = [engine for engine in sources if _inspect(engine, tag)]
        if not holders:
            say(f"Building the image on {builder.name}")
            _build(builder, files, tag, bases(base) | {"RECIPE": recipe})
            holders = [builder]
    if lacking := [engine for engine in targets if engine not in holders]:
        say(f"Sending the image to {', '.join(engine.name for engine in lacking)}")
        _send(holders[0], tag, lacking)
    return tag, lacking
