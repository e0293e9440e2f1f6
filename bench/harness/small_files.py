"""Workloads on a tree of small files. Changes are timed until durable, and reads start cold."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.settings import Settings
from harness.system import drop_caches, make_durable, run
from harness.timing import Figures, stopwatch


def rates(settings: Settings, source: Path, *copies: Path) -> Figures:
    """Works on the copies at the same time, and returns their total files a second."""

    def rate(work: Callable[[Path], object]) -> float:
        with ThreadPoolExecutor(len(copies)) as threads, stopwatch() as watch:
            list(threads.map(work, copies))
        return len(copies) * settings.files / watch.seconds

    def cold_rate(work: Callable[[Path], object]) -> float:
        drop_caches()
        return rate(work)

    def make(copy: Path) -> None:
        run("rsync", "-a", f"{source}/", copy)
        make_durable(copy)

    def delete(copy: Path) -> None:
        run("rm", "-r", copy)
        make_durable(copy.parent)

    return {
        "rsync": cold_rate(make),
        "list": cold_rate(lambda copy: run("ls", "-lR", copy)),
        "read_files": cold_rate(lambda copy: run("diff", "-r", source, copy)),
        "delete": rate(delete),
    }
