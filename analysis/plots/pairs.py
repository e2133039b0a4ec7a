"""Each job's measured sojourn beside the one that a model gives it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from forklab.analysis.plots.charts import Axis, Curves, Series
from forklab.analysis.plots.style import GUIDE, SOURCE_LOOKS

_MOST_DOTS = 800
_EXTREMES = 20
_BLOCKS = 40


def pair_chart(name: str, title: str, pairs: pd.DataFrame, unit: str) -> Curves:
    """`pairs` has a row per job, with the columns `measured` and `replay`."""
    shown = pairs
    caption = "Each dot is one job. Its height above the diagonal is the time that the real system added."
    if len(pairs) > _MOST_DOTS:
        apart = np.abs(pairs["measured"] - pairs["replay"]).to_numpy()
        even = np.linspace(0, len(pairs) - 1, _MOST_DOTS - _EXTREMES).astype(int)
        shown = pairs.iloc[np.union1d(even, np.argpartition(apart, -_EXTREMES)[-_EXTREMES:])]
        caption += f" Of {len(pairs):,} jobs, an even sample and the {_EXTREMES} farthest from it are drawn."
    least, top = float(shown[["replay", "measured"]].min(axis=None)), float(shown["replay"].max())
    log = least > 0 and top > 100 * shown["replay"].median()
    ends = [least if log else 0, top]
    return Curves(
        name=name,
        title=title,
        caption=caption,
        x=Axis(f"replayed sojourn ({unit})", log, (None if log else 0, None)),
        y=Axis(f"measured sojourn ({unit})", log, (None if log else 0, None)),
        series=[
            Series("as the model", ends, ends, GUIDE),
            Series("jobs", shown["replay"], shown["measured"], SOURCE_LOOKS["measured"], mark="cloud"),
        ],
    )


def excess_chart(name: str, title: str, pairs: pd.DataFrame, unit: str) -> Curves:
    """The same table, with `arrival` and perhaps `calibrated`, over the course of the run."""
    means = pairs.groupby(np.arange(len(pairs)) * _BLOCKS // len(pairs)).mean()
    size = round(len(pairs) / len(means))
    return Curves(
        name=name,
        title=title,
        caption=(
            "Each point is one job."
            if len(means) == len(pairs)
            else f"Each point is the mean of about {size:,} successive jobs."
        )
        + " Extra is beyond the replay. A trend is drift; a lone peak is a stall or a long busy period.",
        x=Axis(f"arrival ({unit})"),
        y=Axis(f"extra sojourn ({unit})"),
        series=[
            Series(
                source, means["arrival"], means[source] - means["replay"], SOURCE_LOOKS[source], mark="marked"
            )
            for source in ("measured", "calibrated")
            if source in means
        ],
    )
