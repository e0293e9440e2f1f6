"""How mounting, status, memory, freeing and compaction grow with the number of objects, on hard disks.

The objects are stand-ins. Each has all the rows of a full one, and six empty files for its archives.
"""

import ctypes
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.hard_disks import hard_disks
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import MIB, Settings
from harness.sources import Sources
from harness.system import BenchmarkError, describe_cpus, drop_caches, process_counter, progress, run
from harness.timing import Figures, alternate, stopwatch

FILE_MIB = 512
FREED_FILES = 16
OBJECTS_IN_A_FILE = 16
PUNCH_HOLE = 3

MEASURES = {
    "mount": "Mount until a file is listed, s",
    "crash": "The same after a crash, s",
    "first status": "Status right after that, s",
    "status": "Status once all is listed, s",
    "memory": "Peak memory, MiB",
    "free": f"Freeing {FREED_FILES * OBJECTS_IN_A_FILE} objects, s",
    "cold free": "The same with the kernel's caches dropped, s",
    "compact": f"Compacting {FILE_MIB} MiB that are half dead, s",
    "listing": "Listing everything in the background, s",
}


def timed(work: Callable[[], object]) -> float:
    with stopwatch() as watch:
        work()
    return watch.seconds


def punch_every_other_mebibyte(path: Path) -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    with path.open("r+b") as file:
        for offset in range(0, FILE_MIB * MIB, 2 * MIB):
            if libc.fallocate(file.fileno(), PUNCH_HOLE, ctypes.c_long(offset), ctypes.c_long(MIB)):
                raise BenchmarkError(f"cannot punch a hole in {path}: {os.strerror(ctypes.get_errno())}")


class Subject:
    def __init__(self, pool: Pool, source: Path) -> None:
        self.pool, self.source = pool, source
        self.at = pool.mount_point
        self.doomed = (self.at / "stand-ins" / str(n // 100) / str(n % 100) for n in range(10_000))

    def _mount(self) -> float:
        drop_caches()
        with stopwatch() as watch:
            run(*self.pool.program, "mount", self.pool.file, self.at)
            run("ls", "-l", self.at / "stand-ins" / "9")
        return watch.seconds

    def _crash_while_writing(self) -> None:
        """The daemon is killed with a stream half written, and with changes that no checkpoint has."""
        with (self.at / "interrupted").open("wb", buffering=0) as file:
            pid = self.pool.status()["pid"]
            for _ in range(100):
                file.write(os.urandom(MIB))
                time.sleep(0.02)
            os.kill(pid, signal.SIGKILL)
            time.sleep(1)
            # Closing would fail, as the daemon has gone.
            os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())
        run("umount", "--internal-only", "--lazy", self.at)

    def mounts(self) -> Figures:
        figures = {"mount": self._mount()}
        self._crash_while_writing()
        figures |= {"crash": self._mount(), "first status": timed(self.pool.status)}
        run(*self.pool.program, "unmount", self.at)
        return figures

    @contextmanager
    def listed(self) -> Iterator[float]:
        """Mounts, and gives the seconds until the background has listed everything."""
        with self.pool.mounted():
            with stopwatch() as watch:
                while self.pool.status()["objects_awaiting_listing"]:
                    time.sleep(1)
            yield watch.seconds

    def _collect(self) -> None:
        run(*self.pool.program, "gc", self.at)

    def _free(self) -> float:
        before = self.pool.status()["objects"]
        with stopwatch() as watch:
            run("rm", *(next(self.doomed) for _ in range(FREED_FILES)))
            self._collect()
        # A checkpoint may have been added meanwhile.
        if before - self.pool.status()["objects"] < 0.9 * FREED_FILES * OBJECTS_IN_A_FILE:
            raise BenchmarkError("the deleted files were not freed")
        return watch.seconds

    def cold_freeing(self) -> Figures:
        """Frees with cold caches, as it is otherwise chance which directories the kernel has kept."""
        drop_caches()
        self._collect()
        return {"cold free": self._free()}

    def upkeep(self) -> Figures:
        figures = {"status": timed(self.pool.status), "free": self._free()}
        copy = self.at / "copy"
        run("dd", f"if={self.source}", f"of={copy}", "bs=1M", "conv=fsync", "status=none")
        self._fill_the_cache(copy)
        punch_every_other_mebibyte(copy)
        figures["compact"] = timed(self._collect)
        run("cmp", f"--ignore-initial={(FILE_MIB - 1) * MIB}", self.source, copy)
        copy.unlink()
        self._collect()
        return figures

    def _fill_the_cache(self, path: Path) -> None:
        """Reads out of order, since what a stream has read does not stay in the cache."""
        descriptor = os.open(path, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
        with self.source.open("rb") as source:
            for offset in (step * 37 % FILE_MIB * MIB for step in range(FILE_MIB)):
                if os.pread(descriptor, MIB, offset) != os.pread(source.fileno(), MIB, offset):
                    raise BenchmarkError(f"{path} did not read back as written")
        os.close(descriptor)


def measure_size(settings: Settings, root: Path, source: Path, objects: int) -> Figures:
    with hard_disks(root / "disks", 6) as disks, disks.ext4(root / "devices") as mount_points:
        pool = Pool(settings, root / "pool", locations=[str(top / "ecfs") for top in mount_points])
        progress(f"  making {objects:,} objects")
        run(*pool.program, "bench", "stand-ins", pool.file, objects)
        subject = Subject(pool, source)
        os.sync()
        with disks.delayed():
            [figures] = alternate(settings.rounds, [subject], Subject.mounts)
            with subject.listed() as figures["listing"]:
                figures |= alternate(settings.rounds, [subject], Subject.upkeep)[0]
                figures |= alternate(settings.rounds, [subject], Subject.cold_freeing)[0]
                figures["memory"] = process_counter(pool.pid, "status", "VmHWM") / 1024
    pool.destroy()
    return figures


def measure(settings: Settings, scratch: Path) -> Table:
    source, sizes = Sources(scratch).random_file(FILE_MIB), (settings.objects_from, settings.objects_to)
    small, large = (measure_size(settings, scratch / str(size), source, size) for size in sizes)

    def columns(name: str) -> Figures:
        return {f"{size:,} objects": each[name] for size, each in zip(sizes, (small, large), strict=True)}

    rows = [Row(label, large[name] / small[name], "x", columns(name)) for name, label in MEASURES.items()]
    return Table(
        "Growth from the smaller pool to the larger, on six modelled hard disks. The objects have the rows "
        "of full ones, and empty archives. Each mount starts with the kernel's caches dropped. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        rows,
        "Growth",
    )
