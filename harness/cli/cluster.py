"""cluster up, status and down."""

from __future__ import annotations

import typer

from forklab import harness
from forklab.harness.cli.common import File, Set, progress

app = typer.Typer(help="A cluster that outlives one run.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def up(file: File, overrides: Set = None) -> None:
    """Start the experiment's cluster and leave it up. Runs of this file then use it."""
    from forklab.harness.cli.tables import print_statuses

    with progress() as shown:
        table = harness.cluster_up(file, overrides=overrides or (), progress=shown)
    print_statuses(table)


@app.command()
def status(file: File, overrides: Set = None) -> None:
    """Show this file's clusters: up, in use, or left by a crash."""
    from forklab.harness.cli.tables import print_statuses

    table = harness.cluster_status(file, overrides=overrides or ())
    if table.empty:
        print(f"No cluster of {file} is up.")
    else:
        print_statuses(table)


@app.command()
def down(file: File, overrides: Set = None) -> None:
    """Remove this file's cluster, and whatever a crash left."""
    removed = harness.cluster_down(file, overrides=overrides or ())
    print(f"Removed {removed} cluster{'s' * (removed > 1)}." if removed else f"No cluster of {file} is up.")
