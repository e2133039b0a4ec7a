"""run, simulate, bound, report, init and doctor."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from forklab import harness
from forklab.harness.cli.common import File, Json, Out, Set, print_json, progress, show


def run(
    file: File,
    out: Out = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep what --out has finished and play the rest.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the points and the expected time.")
    ] = False,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Deploy, measure, tear down, compare and report."""
    if dry_run:
        table = harness.dry_run(file, overrides=overrides or ())
        if as_json:
            print_json({"points": json.loads(table.to_json(orient="records"))})
        else:
            from forklab.harness.cli.tables import print_dry_run

            print_dry_run(table)
        return
    try:
        with progress() as shown:
            outcome = harness.run(file, out=out, resume=resume, overrides=overrides or (), progress=shown)
    except KeyboardInterrupt as interrupt:
        print(f"forklab: interrupted. {interrupt}".strip(), file=sys.stderr)
        raise typer.Exit(1) from None
    show(outcome, as_json)
    if outcome.failed:
        print(
            f"forklab: not every point ran to its end; retry with --out {outcome.folder} --resume",
            file=sys.stderr,
        )
        raise typer.Exit(1)


def _count(text: str) -> int:
    try:
        number = float(text.replace(",", ""))
        if number >= 1 and number == int(number):
            return int(number)
    except (ValueError, OverflowError):
        pass
    raise typer.BadParameter(f"give a whole number of jobs, such as 1000000 or 1e9, not {text!r}")


def simulate(
    file: File,
    jobs: Annotated[
        int | None, typer.Option("--jobs", metavar="N", parser=_count, help="Jobs per point, such as 1e9.")
    ] = None,
    out: Out = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Simulation alone. Needs no Java."""
    with progress() as shown:
        outcome = harness.simulate(
            file, jobs=jobs, overrides=overrides or (), out=out, save=True, progress=shown
        )
    show(outcome, as_json)


def bound(
    file: File,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Also write a report there.")
    ] = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Every bound and exact result that applies. Needs no Java."""
    show(harness.bound(file, overrides=overrides or (), out=out), as_json, tails=True)


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="A run folder, or several to compare.")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write the report there instead.")
    ] = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Analyse a run folder again, finished or not, or compare several."""
    with progress() as shown:
        if len(folders) == 1:
            outcome = harness.report(folders[0], overrides=overrides or (), out=out, progress=shown)
        else:
            outcome = harness.compare(folders, overrides=overrides or (), out=out, progress=shown)
    show(outcome, as_json)


def init(file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("experiment.toml")) -> None:
    """Write a starter experiment."""
    print(f"Wrote {harness.init(file)}. Next: forklab run {file}")


def doctor(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Check for this experiment.")] = None,
    overrides: Set = None,
) -> None:
    """Say what this machine can run, and how to mend what it cannot."""
    from forklab.harness.cli.tables import print_statuses

    table = harness.doctor(file, overrides=overrides or ())
    print_statuses(table)
    if file is not None and not table["ok"].all():
        raise typer.Exit(2)
