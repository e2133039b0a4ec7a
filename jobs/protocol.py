"""What the harness and a submitter say to each other: one JSON object per line, times in seconds.

To the submitter (`command`):

    plan    the `Discipline` fields, `jobs`, `max_backlog`, and settings of the engine's own
    job     one per job: `arrival`, and `tasks`, per stage a list of [task, worker, seconds]
    go      play the plan from now on

From it (`event`):

    ready   it can take a plan; `facts`
    job     `job`, `submitted`, `departure`, `status`
    task    `job`, `stage`, `task`, `worker`, `attempt`, `released`, `start`, `finish`, `status`
    beat    about once a second, to show that it lives
    done    the plan is played and every task has ended; `facts`
    error   it gave up; `message`, `facts`

A submitter exits when its input ends.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from forklab.jobs.plan import Plan
from forklab.jobs.systems import Discipline


def command(name: str, **fields: Any) -> str:
    return json.dumps({"command": name, **fields}, separators=(",", ":"))


def plan_commands(plan: Plan, discipline: Discipline, time_scale: float, **settings: Any) -> Iterator[str]:
    """The lines that load a plan into a submitter and start it."""
    shape = asdict(discipline) | {"delays": [delay * time_scale for delay in discipline.delays]}
    yield command("plan", jobs=len(plan), **shape, **settings)
    workers = plan.workers(discipline)
    for job, arrival in enumerate((plan.arrivals * time_scale).tolist()):
        kept = [i for i in range(discipline.width) if plan.selected is None or plan.selected[job, i]]
        stages = zip(workers[job].tolist(), (plan.service[job] * time_scale).tolist(), strict=True)
        yield command(
            "job", arrival=arrival, tasks=[[[i, at[i], times[i]] for i in kept] for at, times in stages]
        )
    yield command("go")
