"""What snapshots, diffs, rollbacks and streams cost in a volume with very many files and few changes."""

import os
import random
import shlex
import statistics
from pathlib import Path

from harness import large_files
from harness.pool import Pool
from harness.population import Population
from harness.report import Row, Table
from harness.settings import MIB, Settings
from harness.sources import Sources
from harness.system import BenchmarkError, describe_cpus, drop_caches, progress, run, touch_free_memory
from harness.timing import Figures, stopwatch

CHANGED_FILES = 100
FILES_PER_DIRECTORY = 100


def timed(*command: object) -> float:
    with stopwatch() as watch:
        run(*command)
    return watch.seconds


def piped(*commands: tuple[object, ...]) -> tuple[str, ...]:
    return ("bash", "-o", "pipefail", "-c", " | ".join(shlex.join(map(str, words)) for words in commands))


def transfer(source: Pool, copy: Pool, volume: str, *send_words: str) -> float:
    """Pipes a stream between two mounted pools, and returns the seconds until it is durable."""
    send = (*source.program, "send", source.mount_point / volume, *send_words)
    receive = (*copy.program, "receive", copy.mount_point / volume)
    return timed(*piped(send, receive))


def memory_rows(peaks: Figures) -> list[Row]:
    return [Row(f"Peak memory of the {daemon} for that", mib, "MiB") for daemon, mib in peaks.items()]


def one_round(source: Pool, copy: Pool, population: Population, number: int) -> Figures:
    """Starts from snapshot `number`, which both pools have, and leaves them with the next."""
    volume, snapshot = population.root, (*source.program, "snapshot")
    base, changed, renamed = str(number), f"changed-{number}", str(number + 1)
    paths = population.sample(
        random.Random(number), CHANGED_FILES, min(CHANGED_FILES, population.directories)
    )
    for path in paths:
        with Path(path).open("ab") as file:
            file.write(b"changed\n")
    run("sync", volume)
    figures = {"snapshot": 1000 * timed(*snapshot, "create", volume, changed)}
    drop_caches()
    with stopwatch() as watch:
        listed = run(*snapshot, "diff", volume, base, changed).splitlines()
    if sorted(listed) != sorted(f"M {os.path.relpath(path, volume)}" for path in paths):
        raise BenchmarkError("the diff does not name the files that were changed")
    figures["diff"] = watch.seconds
    drop_caches()
    figures["send"] = transfer(source, copy, "many", changed, "--since", base)
    run("cmp", paths[0], copy.mount_point / os.path.relpath(paths[0], source.mount_point))
    drop_caches()
    figures["rollback"] = timed(*snapshot, "rollback", volume, base)
    if run(*snapshot, "diff", volume, base):
        raise BenchmarkError("the rollback has left a difference")

    run(*snapshot, "create", volume, f"unmoved-{number}")
    moved = Path(volume, "t0").rename(Path(volume, "moved"))
    run(*snapshot, "create", volume, f"moved-{number}")
    send = (*source.program, "send", volume, f"moved-{number}", "--since", f"unmoved-{number}")
    figures["rename"] = int(run(*piped(send, ("wc", "--bytes")))) / 1000
    moved.rename(Path(volume, "t0"))
    run(*snapshot, "create", volume, renamed)
    transfer(source, copy, "many", renamed, "--since", changed)
    return figures


def many_files(settings: Settings, scratch: Path) -> list[Row]:
    source, copy = Pool(settings, scratch / "source"), Pool(settings, scratch / "copy")
    population = Population(str(source.mount_point / "many"), settings.scale_to, FILES_PER_DIRECTORY)
    with source.mounted():
        run(*source.program, "volume", "create", population.root)
        progress(f"  making {population.files:,} files")
        population.fill()
        run(*source.program, "snapshot", "create", population.root, "0")
    source.peak_memory_mib = 0
    with source.mounted(), copy.mounted():
        progress("  sending them")
        seconds = transfer(source, copy, "many", "0")
    memory = {"sender": source.peak_memory_mib, "receiver": copy.peak_memory_mib}
    with source.mounted(), copy.mounted():
        rounds = [one_round(source, copy, population, number) for number in range(settings.rounds)]
    source.destroy()
    copy.destroy()
    median = {name: statistics.median(figures[name] for figures in rounds) for name in rounds[0]}
    return [
        Row("Snapshot", median["snapshot"], "ms"),
        Row("Diff", median["diff"], "s"),
        Row("Send and receive the difference", median["send"], "s"),
        Row("Rollback", median["rollback"], "s"),
        Row("The stream for renaming a large directory", median["rename"], "kB"),
        Row("Send and receive all", population.files / seconds, "files/s"),
        *memory_rows(memory),
    ]


def large_file(settings: Settings, scratch: Path, original: Path) -> Figures:
    source, copy = Pool(settings, scratch / "source"), Pool(settings, scratch / "copy")
    file = source.mount_point / "large" / original.name
    with source.mounted():
        run(*source.program, "volume", "create", file.parent)
        write = large_files.write(original, file)
        run(*source.program, "snapshot", "create", file.parent, "0")
    with source.mounted():
        read = large_files.read(original, file)
    source.peak_memory_mib = 0
    with source.mounted(), copy.mounted():
        touch_free_memory(settings.mib * MIB * large_files.MEMORY_PER_BYTE)
        rate = settings.mib / transfer(source, copy, "large", "0")
    memory = {"sender": source.peak_memory_mib, "receiver": copy.peak_memory_mib}
    with copy.mounted():
        run("cmp", original, copy.mount_point / "large" / original.name)
    source.destroy()
    copy.destroy()
    return {"sequential": min(read, write), "stream": rate, **memory}


def measure(settings: Settings, scratch: Path) -> Table:
    original = Sources(scratch).random_file(settings.mib)
    rounds = [large_file(settings, scratch, original) for _ in range(settings.rounds)]
    rates = {name: statistics.median(run[name] for run in rounds) for name in ("sequential", "stream")}
    memory = {name: max(run[name] for run in rounds) for name in ("sender", "receiver")}
    ratio = rates["stream"] / rates["sequential"]
    return Table(
        f"A volume of {settings.scale_to:,} tiny files, of which {CHANGED_FILES} change; and one file of "
        f"{settings.mib:,} MiB. Both pools are on one disk, "
        "and the kernel's caches are dropped first. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        [
            *many_files(settings, scratch),
            Row("Send and receive a large file", rates["stream"], "MiB/s"),
            Row("That over the slower of reading and writing it", ratio, "x"),
            *memory_rows(memory),
        ],
    )
