"""A pool on modelled hard disks, without and with a tier of three fast devices."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import large_files
from harness.hard_disks import HardDisks, hard_disks
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import MIB, Settings
from harness.sources import Sources
from harness.system import describe_cpus, drop_caches, make_durable, run, touch_free_memory
from harness.timing import Figures, alternate, stopwatch

HARD_DISKS = 6
FAST_DEVICES = 3
# Enough scattered reads that nearly every segment counts as hot.
WARMING_READS_FOR_A_MIB = 16
CACHING_SECONDS = 5

RATES = {
    "small_writes": "4 KiB write + fsync, operations/s",
    "hot_reads": "Repeated random 4 KiB read, operations/s",
    "large_write": "Sequential write + fsync, MiB/s",
}
DISK_WORK = {
    "small_writes": "Seeks and flushes for 1,000 small writes",
    "hot_reads": "Seeks and flushes for 1,000 repeated reads",
    "listing": "Seeks and flushes for 1,000 listed files",
}


class Sizes:
    """Sizes in MiB. The large file overflows the tier. The hot one fits there, but not in the cache."""

    def __init__(self, settings: Settings) -> None:
        self.large = max(256, settings.mib)
        self.fast_device = self.large // 4
        self.hot = self.fast_device // 2
        self.cache = self.hot // 8


@contextmanager
def memory_disks(root: Path, count: int, mib: int) -> Iterator[list[Path]]:
    mount_points = [root / str(number) for number in range(count)]
    for mount_point in mount_points:
        mount_point.mkdir(parents=True)
        run("mount", "-t", "tmpfs", "-o", f"size={mib}M", "none", mount_point)
    yield mount_points
    for mount_point in mount_points:
        run("umount", mount_point)


class Turn:
    """The workloads on one pool, each from a new mount. The disks are slow only while one is timed."""

    def __init__(self, settings: Settings, disks: HardDisks, pool: Pool, fast: list[Path]) -> None:
        self.settings, self.sizes = settings, Sizes(settings)
        self.disks, self.pool, self.fast = disks, pool, fast
        self.figures: Figures = {}

    def _add_tier(self, root: Path) -> None:
        for device in self.fast:
            run(*self.pool.program, "device", "add", root, device)
        devices = ",".join(map(str, self.fast))
        run(*self.pool.program, "policy", "add", root, "fast", "--scheme", "1+2", "--devices", devices)
        run(*self.pool.program, "tier", "set", root, "fast")

    def _prepare(self, large: Path, tree: Path) -> None:
        """Leaves all data on the hard disks."""
        with self.pool.mounted() as root:
            if self.fast:
                self._add_tier(root)
            large_files.dd([(f"if={large}", f"of={root / 'hot'}", f"count={self.sizes.hot}", "conv=fsync")])
            run("cp", "-r", tree, root / "tree")
            make_durable(root / "tree")
            if self.fast:
                run(*self.pool.program, "tier", "flush", root)

    def _measure(self, name: str, work: Callable[[], float]) -> None:
        """`work` returns how much it did."""
        before = self.disks.counters()
        with self.disks.delayed(), stopwatch() as watch:
            amount = work()
        after = self.disks.counters()
        self.figures[name] = amount / watch.seconds
        disk_work = sum(after[counter] - before[counter] for counter in ("seeks", "flushes"))
        self.figures[f"{name} disk work"] = 1000 * disk_work / amount

    def _timed_fio(self, path: Path, *options: str) -> float:
        seconds = f"--runtime={self.settings.random_seconds}"
        job = large_files.fio_job(path, "--bs=4k", "--time_based", seconds, *options)
        return float(job["read"]["total_ios"] + job["write"]["total_ios"])

    def _list(self) -> None:
        with self.pool.mounted() as root:
            self._measure("listing", lambda: run("ls", "-lR", root / "tree").count("\n-"))

    def _read_hot(self, large: Path) -> None:
        with self.pool.mounted("-o", f"cache_size={self.sizes.cache}MiB") as root:
            hot, reads = root / "hot", ("--rw=randread", "--direct=1", "--norandommap")
            warming = f"--number_ios={WARMING_READS_FOR_A_MIB * self.sizes.hot}"
            large_files.fio_job(hot, *reads, "--bs=4k", "--randseed=1", warming)
            time.sleep(CACHING_SECONDS)
            # The kernel would otherwise serve the hard disks' files from memory.
            drop_caches()
            self._measure("hot_reads", lambda: self._timed_fio(hot, *reads, "--randseed=2"))
            run("cmp", f"--bytes={self.sizes.hot * MIB}", large, hot)

    def _write_small(self) -> None:
        appends = ("--rw=write", "--fsync=1", "--fallocate=none", f"--size={self.sizes.hot}m")
        with self.pool.mounted() as root:
            self._measure("small_writes", lambda: self._timed_fio(root / "log", *appends))

    def _write_large(self, large: Path) -> None:
        with self.pool.mounted() as root:

            def write() -> float:
                large_files.dd([(f"if={large}", f"of={root / 'large'}", "conv=fsync")])
                return self.sizes.large

            touch_free_memory(self.sizes.large * MIB * large_files.MEMORY_PER_BYTE)
            self._measure("large_write", write)
            run("cmp", large, root / "large")

    def run_all(self, large: Path, tree: Path) -> Figures:
        self._prepare(large, tree)
        self._list()
        self._read_hot(large)
        self._write_small()
        self._write_large(large)
        return self.figures


def measure(settings: Settings, scratch: Path) -> Table:
    sizes, sources = Sizes(settings), Sources(scratch)
    large, tree = sources.random_file(sizes.large), sources.tree(settings.files)

    def turn(fast_devices: int) -> Figures:
        root = scratch / "pool"
        with (
            hard_disks(scratch / "disks", HARD_DISKS) as disks,
            disks.ext4(root / "devices") as slow,
            memory_disks(root / "fast", fast_devices, sizes.fast_device) as fast,
        ):
            pool = Pool(settings, root, locations=[str(mount_point / "ecfs") for mount_point in slow])
            figures = Turn(settings, disks, pool, fast).run_all(large, tree)
        pool.destroy()
        return figures

    plain, tiered = alternate(settings.rounds, [0, FAST_DEVICES], turn)

    def both(name: str) -> Figures:
        return {"No tier": plain[name], "Tier": tiered[name]}

    rows = [Row(label, tiered[name] / plain[name], "x", measured=both(name)) for name, label in RATES.items()]
    for name, label in DISK_WORK.items():
        rows.append(Row(label, measured=both(f"{name} disk work")))
    return Table(
        "A 4+2 pool on six modelled hard disks, without and with a 1+2 tier on three tmpfs devices of "
        f"{sizes.fast_device:,} MiB. The reads are direct, of a file of {sizes.hot:,} MiB that is on the "
        f"hard disks, with {sizes.cache:,} MiB of cache, after the same warming. The sequential write is of "
        f"{sizes.large:,} MiB. Seeks and flushes are those of all hard disks. "
        f"Medians of {settings.rounds}, with the model and all else on {describe_cpus(settings.cpus)}.",
        rows,
        "Ratio",
    )
