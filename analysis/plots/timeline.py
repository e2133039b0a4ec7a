"""What each worker did around the slowest job."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from forklab.analysis.plots import style
from forklab.analysis.plots.charts import Axis, Chart, Keys
from forklab.jobs.records import Records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JOBS_BEFORE, _JOBS_AFTER = 14, 5
_MOST_TASKS, _MOST_WORKERS = 600, 32
_OTHERS = ("#5f9fc9", "#b3dcf4", "#7fceb9", "#e2b5ce")  # tints, so that the slowest job stands out


@dataclass(eq=False, kw_only=True)
class Timeline(Chart):
    x: Axis
    jobs: pd.DataFrame
    tasks: pd.DataFrame
    slowest: int
    wide = True

    @property
    def table(self) -> pd.DataFrame:
        return self.tasks.merge(self.jobs, on="job", how="left")

    @property
    def height(self) -> float:
        return min(1.0 + 0.24 * self.tasks["worker"].nunique(), 4.0)

    def draw(self, axes: Axes) -> Keys:
        from matplotlib.collections import PolyCollection
        from matplotlib.patches import Patch

        workers, rows = np.unique(self.tasks["worker"], return_inverse=True)
        start, finish = self.tasks["start"].to_numpy(), self.tasks["finish"].to_numpy()
        corners = [(start, rows - 0.4), (finish, rows - 0.4), (finish, rows + 0.4), (start, rows + 0.4)]
        lost = (self.tasks["status"] != "finished").to_numpy()
        colours = np.where(lost, style.BLACK, self._colours(self.tasks["job"]))
        boxes = list(np.transpose(corners, (2, 0, 1)))
        # A task shorter than a white edge would vanish behind it.
        brief = finish - start < np.ptp(np.array(self.x.limits, float)) / 300
        edges = np.where(brief, colours, "#ffffff")
        axes.add_collection(PolyCollection(boxes, facecolors=colours, edgecolors=edges, linewidths=0.4))
        step = math.ceil(len(workers) / 16)
        top = -step
        axes.scatter(
            self.jobs["arrival"], [top] * len(self.jobs), 18, self._colours(self.jobs["job"]), marker="v"
        )
        ticks = [top, *range(0, len(workers), step)]
        axes.set_yticks(ticks, ["arrivals", *map(str, workers[::step])])
        axes.set(ylim=(len(workers) - 0.4, top * 1.6), ylabel="worker")
        axes.grid(False, axis="y")
        self.x.apply(axes, "x")
        keys: Keys = [(f"slowest job ({self.slowest})", Patch(color=style.VERMILION))]
        return keys + ([("purged, failed or killed", Patch(color=style.BLACK))] if lost.any() else [])

    def _colours(self, jobs: pd.Series) -> list[str]:
        return [style.VERMILION if job == self.slowest else _OTHERS[job % len(_OTHERS)] for job in jobs]


def timeline_chart(name: str, title: str, records: Records, unit: str) -> Timeline | None:
    """None unless a job has finished and tasks were recorded around it."""
    jobs, tasks = records.jobs, records.tasks
    if jobs["sojourn"].isna().all():
        return None
    at = int(np.nanargmax(jobs["sojourn"]))
    slowest = jobs.iloc[at]
    near = jobs.iloc[max(at - _JOBS_BEFORE, 0) : at + _JOBS_AFTER + 1]
    # Neighbours that came long before or after would shrink the subject to a sliver.
    begin = max(near["arrival"].min(), slowest["arrival"] - 2 * slowest["sojourn"])
    end = min(near["departure"].max(), slowest["departure"] + slowest["sojourn"])
    tasks = tasks[(tasks["finish"] >= begin) & (tasks["start"] <= end)]
    if tasks.empty or end <= begin:
        return None
    caption = "Each bar is a task, coloured by its job."
    workers = tasks["worker"].value_counts()
    if len(workers) > _MOST_WORKERS:
        tasks = tasks[tasks["worker"].isin(workers.index[:_MOST_WORKERS])]
        caption += f" Of {len(workers):,} workers, the {_MOST_WORKERS} with the most tasks are drawn."
    if len(tasks) > _MOST_TASKS:
        # Show a shorter time in full: leaving tasks out would look like idle workers.
        begin = max(begin, min(slowest["arrival"], tasks["finish"].nlargest(_MOST_TASKS).min()))
        tasks = tasks[tasks["finish"] >= begin].nsmallest(_MOST_TASKS + 1, "start")
        if len(tasks) > _MOST_TASKS:
            end = max(tasks["start"].max(), tasks["finish"].min())
            caption += f" The figure ends after {_MOST_TASKS} tasks."
    arrived = jobs[jobs["arrival"].between(begin, end)].head(_MOST_TASKS)
    margin = (end - begin) / 100 or 1.0
    return Timeline(
        name=name,
        title=title,
        caption=caption,
        x=Axis(f"time ({unit})", limits=(begin - margin, end + margin)),
        jobs=arrived[["job", "arrival", "departure"]],
        tasks=tasks[["job", "stage", "task", "attempt", "worker", "start", "finish", "status"]],
        slowest=int(slowest["job"]),
    )
