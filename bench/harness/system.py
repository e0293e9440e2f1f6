"""Commands, CPUs and the kernel's caches."""

import mmap
import os
import shlex
import subprocess
import sys
from collections.abc import Collection, Set
from pathlib import Path


class BenchmarkError(Exception):
    """Something could not be run, or data did not read back as written."""


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def run(*command: object, directory: Path | None = None, good_codes: Collection[int] = (0,)) -> str:
    """Returns what the command printed. Its messages are shown only if it fails."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", check=False
    )
    if done.returncode not in good_codes:
        said = (done.stderr or done.stdout).strip()[-2000:]
        raise BenchmarkError(f"`{shlex.join(words)}` ended with code {done.returncode}\n{said}")
    return done.stdout


def pin(cpus: Set[int]) -> None:
    """Confines this thread, and all that it starts from now on, to exactly these CPUs."""
    try:
        os.sched_setaffinity(0, cpus)
        is_pinned = os.sched_getaffinity(0) == cpus
    except (OSError, ValueError):
        is_pinned = False
    if not is_pinned:
        raise BenchmarkError(f"cannot run on {describe_cpus(cpus)}")


def describe_cpus(cpus: Set[int]) -> str:
    return ("CPU " if len(cpus) == 1 else "CPUs ") + ",".join(map(str, sorted(cpus)))


def touch_free_memory(size: int) -> None:
    """Fetches free pages that a virtual machine may have given to its host, before anything is timed."""
    free = os.sysconf("SC_AVPHYS_PAGES") * mmap.PAGESIZE
    mmap.mmap(-1, min(size, free // 2), mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def make_durable(directory: Path) -> None:
    # Before Linux 7.4 the kernel does not pass syncfs on to a FUSE daemon, so fsync too.
    run("sync", directory)
    run("sync", "--file-system", directory)


def mount_memory(directory: Path) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "size=90%", "none", directory)
    return directory


def process_counter(pid: int, file: str, name: str) -> int:
    """Reads the number from a `name: number` line of a file in /proc/PID."""
    for line in Path(f"/proc/{pid}/{file}").read_text().splitlines():
        if line.startswith(f"{name}:"):
            return int(line.split()[1])
    raise BenchmarkError(f"/proc/{pid}/{file} has no {name}")
