"""How long work tells the user what it is doing."""

from __future__ import annotations

import sys
import time
from typing import Self


class Progress:
    """Shows nothing. Subclass it to follow a run from a program."""

    def step(self, what: str, total: int | None = None, seconds: float | None = None) -> None:
        """A new step begins, of `total` units. `seconds` is the time left of the whole work, if known."""

    def advance(self, done: int = 1) -> None:
        """This many more units of the step are done."""

    def warn(self, message: str) -> None:
        """Something that the user should know now."""


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class TerminalProgress(Progress):
    """One self-erasing bar on a terminal; elsewhere a line per step, and one a minute during it."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, SpinnerColumn, TextColumn
        from rich.progress import Progress as Bar

        self._console = Console(stderr=True, markup=False, highlight=False)
        self._bar = None
        if self._console.is_terminal:
            text = TextColumn("{task.description}", markup=False)
            # A slow refresh: drawing shares the cores with the measurement.
            self._bar = Bar(
                *(SpinnerColumn(), text, BarColumn(), TextColumn("{task.fields[left]}")),
                console=self._console,
                transient=True,
                refresh_per_second=2,
                redirect_stdout=False,
            )
        self._what, self._done, self._began, self._said = "", 0, 0.0, 0.0
        self._total: int | None = None
        self._seconds: float | None = None

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def _left(self) -> str:
        if not self._total:
            return ""
        spent, count = time.monotonic() - self._began, f"{self._done:,} of {self._total:,}"
        if self._seconds is not None:
            return f"{count}, {duration(max(self._seconds - spent, 0))} left"
        return f"{count}, {duration(spent * (self._total / self._done - 1))} left" if self._done else count

    def step(self, what: str, total: int | None = None, seconds: float | None = None) -> None:
        repeated = what == self._what
        self._what, self._total, self._seconds, self._done = what, total, seconds, 0
        self._began = self._said = time.monotonic()
        if self._bar is not None:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(what, total=total, left=self._left())
        elif not repeated:
            print(what + (f" ({duration(seconds)} left)" if seconds else ""), file=sys.stderr)

    def advance(self, done: int = 1) -> None:
        self._done += done
        if self._bar is not None:
            for task in self._bar.task_ids:
                self._bar.update(task, completed=self._done, left=self._left())
        elif time.monotonic() - self._said > 60:
            self._said = time.monotonic()
            print(f"{self._what}: {self._left()}", file=sys.stderr)

    def warn(self, message: str) -> None:
        self._console.print(f"Warning: {message}", soft_wrap=True)
