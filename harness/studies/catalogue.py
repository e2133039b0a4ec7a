"""Which studies there are."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Study:
    name: str
    paper: str
    covers: str
    live: str | None = None  # what `live` adds
    live_file: str | None = None  # its experiment file, in this package


def studies() -> list[Study]:
    """The studies that `reproduce` can run."""
    return [
        Study(
            "fidler-walker-jiang",
            "Fidler, Walker and Jiang: Non-Asymptotic Delay Bounds for Multi-Server Systems with "
            "Synchronization Constraints",
            "Figs. 2, 3, 5, 7, 8, 10 and 12",
            "Fig. 12c on Spark",
            "spark-workers.toml",
        ),
        Study(
            "stochastic-scheduling",
            "KhudaBukhsh, Rizk, Frömmgen and Koeppl: Optimizing Stochastic Scheduling in Fork-Join Queuing "
            "Models",
            "Figs. 2 to 5 and 7a",
            "Fig. 7b on MPTCP",
            "mptcp.toml",
        ),
        Study(
            "markov-additive",
            "KhudaBukhsh, Kar, Rizk and Koeppl: A Generalized Performance Evaluation Framework for "
            "Parallel Systems with Output Synchronization",
            "Figs. 3, 4 and 6",
        ),
        Study(
            "split-merge-range",
            "Tsimashenka, Knottenbelt and Harrison: Controlling Variability in Split-Merge Systems",
            "The case study, under both Pareto minima",
            "The delays on Spark",
            "spark-delays.toml",
        ),
        Study(
            "speed-scaling",
            "Marin, Rossi and Williamson: Speed scaling in fork-join queues: a comparative study",
            "Table 1 and Fig. 3",
        ),
    ]
