"""The `forklab` command. Each subcommand is a thin wrapper over a function of `forklab.harness`."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import sys
from typing import Annotated, NoReturn

import typer

from forklab.harness.cli import cluster, core

app = typer.Typer(
    help="Live fork-join experiments, beside simulation and queueing theory.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _name, _command in {
    "run": core.run,
    "simulate": core.simulate,
    "bound": core.bound,
    "report": core.report,
    "init": core.init,
    "doctor": core.doctor,
}.items():
    app.command(_name)(_command)
for _name, _module in {
    "optimize": "optimize",
    "import": "importing",
    "fit": "fit",
    "reproduce": "reproduce",
}.items():
    if importlib.util.find_spec(f"{__name__}.{_module}"):
        app.command(_name)(importlib.import_module(f"{__name__}.{_module}").command)
app.add_typer(cluster.app, name="cluster")


def _print_version(wanted: bool) -> None:
    if wanted:
        print("forklab", importlib.metadata.version("forklab"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _fail(message: str, status: int) -> NoReturn:
    print(f"forklab: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    try:
        app(prog_name="forklab")
    except Exception as error:
        from forklab.deploy.base import DeployError, Unavailable
        from forklab.jobs.settings import InputError

        if isinstance(error, InputError | Unavailable):
            _fail(str(error), 2)
        if isinstance(error, DeployError | OSError):
            _fail(str(error), 1)
        raise
