"""The studies' usual figure: a colour for each system or parameter, and a dash for each source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from forklab.analysis.findings import Source, Tail
from forklab.analysis.plots import style
from forklab.analysis.plots.charts import Axis, Curves, Series
from forklab.analysis.plots.tails import tail_chart
from forklab.analysis.theory import Curve
from forklab.harness.studies.lab import Column

UNIT = "model units"


def time_axis(label: str, top: float | None = None) -> Axis:
    return Axis(f"{label} ({UNIT})", limits=(0, top))


def _look(source: str, index: int, groups: int) -> style.Look:
    return style.SOURCE_LOOKS[source] if groups == 1 else style.shade(source, index)


def family(
    name: str,
    title: str,
    axes: tuple[Axis, Axis],
    x: ArrayLike,
    groups: Mapping[str, Mapping[str, Any]],
    caption: str = "",
) -> Curves:
    """`groups[label][source]` holds the values at `x`: a `Column` of estimates, or plain numbers."""
    series: list[Series] = []
    marks: dict[str, style.Mark] = {}
    alone = len({source for group in groups.values() for source in group}) == 1
    for index, (label, group) in enumerate(groups.items()):
        for source, y in group.items():
            look = style.nth(index) if alone and len(groups) > 1 else _look(source, index, len(groups))
            text = label if alone and label else f"{label}: {source}" if label else source
            marks[source] = "marked" if isinstance(y, Column) else "line"
            series.append(
                Series(text, x, y.value, look, y.low, y.high, "marked")
                if isinstance(y, Column)
                else Series(text, x, y, look)
            )
    legend = None if alone or len(groups) == 1 else style.two_way_legend(list(groups), marks)
    return Curves(name=name, title=title, caption=caption, x=axes[0], y=axes[1], series=series, legend=legend)


def curve_tail(curve: Curve, depth: float = 1e-7, source: Source = "bound") -> Tail:
    times = np.linspace(0, curve.exceeded(depth), 80)
    return Tail(source, "", times, curve.tail(times))


def tails(
    name: str, title: str, metric: str, groups: Mapping[str, Sequence[Tail]], caption: str = ""
) -> Curves | None:
    """The first tail's source sets how deep the figure goes."""
    lines = [
        (
            f"{label}: {tail.source}" if label else tail.source,
            tail,
            _look(tail.source, index, len(groups)),
        )
        for index, (label, group) in enumerate(groups.items())
        for tail in group
    ]
    chart = tail_chart(name, title, lines, metric, UNIT, caption)
    if chart is not None and len(groups) > 1:
        chart.legend = style.two_way_legend(list(groups), {tail.source: "line" for _, tail, _ in lines})
    return chart
