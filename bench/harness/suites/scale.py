"""How the cost of each operation grows with the number of files, in a tree and in one directory.

Each size has a pool of its own, so that the two can take turns. A turn leaves the names as it found them.
"""

import os
import random
import shutil
from collections.abc import Callable
from pathlib import Path

from harness.pool import Pool
from harness.population import CONTENT, Population, count_files, create_files
from harness.report import Row, Table
from harness.settings import Settings
from harness.system import BenchmarkError, describe_cpus, drop_caches, make_durable, progress, run
from harness.timing import Figures, alternate, stopwatch

FILES_PER_DIRECTORY = 100
SNAPSHOTS = 5
OPERATIONS = ("create", "stat", "rename", "delete")


def stat_files(paths: list[str]) -> None:
    for path in paths:
        if os.stat(path).st_size != len(CONTENT):
            raise BenchmarkError(f"{path} has the wrong size")


def rename_files(paths: list[str], old_suffix: str, new_suffix: str) -> None:
    for path in paths:
        os.rename(path + old_suffix, path + new_suffix)


def delete_files(paths: list[str]) -> None:
    for path in paths:
        os.unlink(path)


class Subject:
    """One pool, filled to one size."""

    def __init__(self, settings: Settings, root: Path, files: int, files_per_directory: int) -> None:
        progress(f"  making {files:,} files")
        self.pool = Pool(settings, root)
        self.population = Population(str(self.pool.mount_point / "files"), files, files_per_directory)
        self.generator = random.Random(1)
        self.sample_files = settings.scale_sample
        self.sample_directories = max(1, settings.scale_from // files_per_directory)
        with self.pool.mounted() as mount_point, stopwatch() as watch:
            self.population.fill()
            make_durable(mount_point)
        self.fill_microseconds = watch.seconds / files * 1e6

    def _sample(self) -> list[str]:
        return self.population.sample(self.generator, self.sample_files, self.sample_directories)

    def _time_each(self, operation: Callable[[list[str]], None], paths: list[str], is_cached: bool) -> float:
        """Returns the microseconds for each path, from a kernel that knows no name until all is durable."""
        drop_caches()
        if is_cached:
            run("cksum", *self.pool.state.glob("*/index"))
        descriptor = os.open(self.pool.mount_point, os.O_RDONLY)
        with stopwatch() as watch:
            operation(paths)
            os.fsync(descriptor)
        os.close(descriptor)
        return watch.seconds / len(paths) * 1e6

    def _time_listing(self) -> float:
        drop_caches()
        with stopwatch() as watch:
            listed = count_files(self.population.root)
        if listed != self.population.files:
            raise BenchmarkError(f"{listed:,} files were listed, of {self.population.files:,}")
        return watch.seconds / listed * 1e6

    def _time_operations(self, is_cached: bool) -> Figures:
        figures = {"stat": self._time_each(stat_files, self._sample(), is_cached)}
        created = [path + ".new" for path in self._sample()]
        figures["create"] = self._time_each(create_files, created, is_cached)
        delete_files(created)
        renamed = self._sample()
        figures["rename"] = self._time_each(lambda each: rename_files(each, "", ".moved"), renamed, is_cached)
        rename_files(renamed, ".moved", "")
        deleted = self._sample()
        figures["delete"] = self._time_each(delete_files, deleted, is_cached)
        create_files(deleted)
        return figures

    def operations(self) -> Figures:
        with self.pool.mounted():
            figures = self._time_operations(is_cached=True)
        with self.pool.mounted():
            figures |= {f"cold {name}": cost for name, cost in self._time_operations(is_cached=False).items()}
            # The listing comes last, or the kernel would be forgetting every file during the next timing.
            return figures | {"mount": self.pool.mount_seconds, "cold list": self._time_listing()}

    def mount_without_index(self) -> Figures:
        shutil.rmtree(self.pool.state)
        with self.pool.mounted():
            for path in self._sample():
                if Path(path).read_bytes() != CONTENT:
                    raise BenchmarkError(f"{path} did not read back as written")
        return {"mount": self.pool.mount_seconds}

    def snapshot(self) -> Figures:
        """Needs the pool mounted."""
        with stopwatch() as watch:
            run(*self.pool.program, "snapshot", "create", self.pool.mount_point, "bench")
        run(*self.pool.program, "snapshot", "delete", self.pool.mount_point, "bench")
        return {"milliseconds": watch.seconds * 1e3}


def measure_shape(settings: Settings, scratch: Path, is_tree: bool) -> list[Row]:
    shape = "Tree" if is_tree else "One directory"
    sizes = (settings.scale_from, settings.scale_to)
    subjects = small, large = [
        Subject(settings, scratch / str(size), size, FILES_PER_DIRECTORY if is_tree else size)
        for size in sizes
    ]

    def columns(values: list[float]) -> dict[str, float]:
        return {f"{size:,} files": value for size, value in zip(sizes, values, strict=True)}

    def growth(name: str, values: list[float]) -> Row:
        return Row(f"{shape}: {name}, µs a file", values[1] / values[0], "x", columns(values))

    def plain(name: str, values: list[float], unit: str) -> Row:
        return Row(f"{shape}: {name}, {unit}", measured=columns(values))

    usual = alternate(settings.rounds, subjects, Subject.operations)
    rebuilt = alternate(settings.rounds, subjects, Subject.mount_without_index)
    rows = [growth("filling from empty", [each.fill_microseconds for each in subjects])]
    for name in (*OPERATIONS, *(f"cold {name}" for name in (*OPERATIONS, "list"))):
        rows.append(growth(name, [each[name] for each in usual]))
    rows.append(plain("mount", [each["mount"] for each in usual], "s"))
    rows.append(plain("mount without the index", [each["mount"] for each in rebuilt], "s"))
    if is_tree:
        with small.pool.mounted(), large.pool.mounted():
            snapshots = alternate(SNAPSHOTS, subjects, Subject.snapshot)
        rows.append(plain("snapshot", [each["milliseconds"] for each in snapshots], "ms"))
    rows.append(plain("peak memory", [each.pool.peak_memory_mib for each in subjects], "MiB"))
    for subject in subjects:
        subject.pool.destroy()
    return rows


def measure(settings: Settings, scratch: Path) -> Table:
    return Table(
        "Growth from the smaller size to the larger. "
        f"Files have {len(CONTENT)} bytes, and the tree has {FILES_PER_DIRECTORY} in a directory. "
        f"Listing takes every name, and the other operations up to {settings.scale_sample:,} random ones, "
        "until durable. The kernel starts with no names cached, and if cold, without the index file too. "
        f"Medians of {settings.rounds} ({SNAPSHOTS} for snapshots), on {describe_cpus(settings.cpus)}.",
        measure_shape(settings, scratch, is_tree=True) + measure_shape(settings, scratch, is_tree=False),
        "Growth",
    )
