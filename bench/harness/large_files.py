"""Workloads on large files. Writes are timed until durable, and reads start with the kernel's caches cold."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from harness.pool import Pool
from harness.settings import MIB
from harness.system import drop_caches, run, touch_free_memory
from harness.timing import Figures, stopwatch

# Room for a file in the mount's cache, and for its fragments in that of the devices.
MEMORY_PER_BYTE = 3


def dd(jobs: list[tuple[str, ...]]) -> None:
    """Runs dd with each set of operands, all at once."""
    with ThreadPoolExecutor(len(jobs)) as threads:
        list(threads.map(lambda operands: run("dd", *operands, "bs=1M", "status=none"), jobs))


def _run_together(size: int, jobs: list[tuple[str, ...]]) -> float:
    """Runs jobs of dd over `size` bytes each, and returns their total MiB/s."""
    total = size * len(jobs)
    touch_free_memory(total * MEMORY_PER_BYTE)
    with stopwatch() as watch:
        dd(jobs)
    return total / MIB / watch.seconds


def write(source: Path, *copies: Path) -> float:
    """Makes the copies at the same time, and returns their total MiB/s."""
    os.sync()
    jobs: list[tuple[str, ...]] = [(f"if={source}", f"of={copy}", "conv=fsync") for copy in copies]
    return _run_together(source.stat().st_size, jobs)


def read(source: Path, *copies: Path) -> float:
    """Reads the copies at the same time, then verifies them, and returns their total MiB/s."""
    drop_caches()
    rate = _run_together(source.stat().st_size, [(f"if={copy}", "of=/dev/null") for copy in copies])
    for copy in copies:
        run("cmp", source, copy)
    return rate


def store(pool: Pool, source: Path) -> float:
    """Writes the pool's one file in a mount of its own, and returns MiB/s."""
    with pool.mounted() as mount_point:
        return write(source, mount_point / source.name)


def read_stored(pool: Pool, source: Path) -> Figures:
    """Reads the file that `store` wrote through a new daemon, whose own cache is therefore cold too."""
    with pool.mounted() as mount_point:
        return {"read": read(source, mount_point / source.name)}


def fio_job(path: Path, *options: str) -> dict[str, Any]:
    """Runs one synchronous job with incompressible data, and returns its report."""
    common = ("--name=job", "--ioengine=psync", "--refill_buffers", "--output-format=json")
    printed = run("fio", *common, "--filename=" + str(path).replace(":", r"\:"), *options)
    return dict(json.loads(printed[printed.index("{") :])["jobs"][0])  # Notes may come first.


def fio(path: Path, *options: str) -> float:
    """Returns the job's operations a second."""
    job = fio_job(path, *options)
    return float(job["read"]["iops"] + job["write"]["iops"])


def random_reads(path: Path, seconds: int) -> float:
    drop_caches()
    return fio(path, "--rw=randread", "--bs=4k", "--time_based", f"--runtime={seconds}")


def random_synced_writes(path: Path, seconds: int) -> float:
    return fio(path, "--rw=randwrite", "--bs=4k", "--fsync=1", "--time_based", f"--runtime={seconds}")
