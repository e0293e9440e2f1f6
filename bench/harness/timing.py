"""Timing on a noisy machine: things take turns, so that a slow spell falls on all of them."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from harness.system import progress

Figures = dict[str, float]
Contender = TypeVar("Contender")


class Stopwatch:
    seconds: float


@contextmanager
def stopwatch() -> Iterator[Stopwatch]:
    watch, start = Stopwatch(), time.perf_counter()
    yield watch
    watch.seconds = time.perf_counter() - start


def alternate(
    rounds: int, contenders: Sequence[Contender], measure: Callable[[Contender], Figures]
) -> list[Figures]:
    """Measures each contender once a round, and returns the medians of each, in their order."""
    runs: list[list[Figures]] = [[] for _ in contenders]
    for number in range(1, rounds + 1):
        progress(f"  round {number} of {rounds}")
        for contender, done in zip(contenders, runs, strict=True):
            done.append(measure(contender))
    return [{name: statistics.median(run[name] for run in done) for name in done[0]} for done in runs]
