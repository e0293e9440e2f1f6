"""ecfs over ext4 against Btrfs raid6, on modelled hard disks, where seeks count for more than the CPU."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from harness import arrays, large_files
from harness.hard_disks import HardDisks, hard_disks
from harness.report import Table, rows_over_btrfs
from harness.settings import MIB, Settings
from harness.sources import Sources
from harness.system import BenchmarkError, describe_cpus, make_durable, run, touch_free_memory
from harness.timing import Figures, alternate, stopwatch

PEERS: dict[str, arrays.Maker] = {"ecfs": arrays.ecfs, "Btrfs": arrays.btrfs}
RANDOM_SECONDS = 5
DATA_DISKS = 4

WORKLOADS = {
    "write": "Sequential write, MiB/s",
    "read": "Sequential read, MiB/s",
    "four_writers": "Four writers, MiB/s",
    "four_readers": "Four readers, MiB/s",
    "random_read": "Random 4 KiB read by 16 jobs, operations/s",
    "rsync": "rsync, files/s",
    "read_files": "Read small files, files/s",
    "scrub": "Scrub, MiB/s",
    "random_write": "Random 4 KiB write + fsync, operations/s",
    "degraded_read": "Sequential read with a disk gone, MiB/s",
    "rebuild": "Rebuild, MiB/s",
}


class Turn:
    """The workloads on one array, each from a new mount. The disks are slow only while one is timed."""

    def __init__(
        self, settings: Settings, disks: HardDisks, array: arrays.Array, large: Path, tree: Path
    ) -> None:
        self.disks, self.array, self.large, self.tree = disks, array, large, tree
        self.mib, self.files = settings.mib, settings.files
        self.quarter_mib = max(1, settings.mib // 4)
        self.quarters = [f"quarter-{number}" for number in range(4)]

    def _throughput(self, mib: float, work: Callable[[], object]) -> float:
        touch_free_memory(self.mib * MIB * large_files.MEMORY_PER_BYTE)
        with self.disks.delayed(), stopwatch() as watch:
            work()
        return mib / watch.seconds

    def _dd(self, mib: int, jobs: list[tuple[str, ...]]) -> float:
        return self._throughput(
            mib * len(jobs), lambda: large_files.dd([(*job, f"count={mib}") for job in jobs])
        )

    def _verify(self, root: Path, mib: int, names: list[str]) -> None:
        for name in names:
            run("cmp", f"--bytes={mib * MIB}", self.large, root / name)

    def _write(self, mib: int, names: list[str]) -> float:
        with self.array.mounted() as root:
            return self._dd(mib, [(f"if={self.large}", f"of={root / name}", "conv=fsync") for name in names])

    def _read(self, mib: int, names: list[str]) -> float:
        with self.array.mounted() as root:
            rate = self._dd(mib, [(f"if={root / name}", "of=/dev/null") for name in names])
            self._verify(root, mib, names)
        return rate

    def _random(self, *options: str) -> float:
        """Operations a second over the whole run of fio, so that opening and closing the file count too."""
        common = ("--bs=4k", "--time_based", f"--runtime={RANDOM_SECONDS}", "--thread", "--group_reporting")
        with self.array.mounted() as root, self.disks.delayed(), stopwatch() as watch:
            job = large_files.fio_job(root / "large", *common, *options)
        return float(job["read"]["total_ios"] + job["write"]["total_ios"]) / watch.seconds

    def _rsync(self) -> float:
        with self.array.mounted() as root, self.disks.delayed(), stopwatch() as watch:
            run("rsync", "-a", f"{self.tree}/", root / "tree")
            make_durable(root / "tree")
        return self.files / watch.seconds

    def _read_files(self) -> float:
        with self.array.mounted() as root, self.disks.delayed(), stopwatch() as watch:
            run("diff", "-r", self.tree, root / "tree")
        return self.files / watch.seconds

    def _maintain(self, mib: float, work: Callable[[], object]) -> float:
        with self.array.mounted():
            return self._throughput(mib, work)

    def _verify_all(self) -> str:
        """Returns the checksum of the large file, which random writes have made unlike its source."""
        with self.array.mounted() as root:
            self._verify(root, self.quarter_mib, self.quarters)
            run("diff", "-r", self.tree, root / "tree")
            return run("cksum", root / "large")

    def rates(self) -> Figures:
        stored_mib = self.mib + len(self.quarters) * self.quarter_mib
        rates = {
            "write": self._write(self.mib, ["large"]),
            "read": self._read(self.mib, ["large"]),
            "four_writers": self._write(self.quarter_mib, self.quarters),
            "four_readers": self._read(self.quarter_mib, self.quarters),
            "random_read": self._random("--rw=randread", "--numjobs=16"),
            "rsync": self._rsync(),
            "read_files": self._read_files(),
            "scrub": self._maintain(stored_mib, self.array.scrub),
            "random_write": self._random("--rw=randwrite", "--fsync=1"),
        }
        checksum = self._verify_all()
        self.array.lose_disk()
        rates["degraded_read"] = self._read(self.quarter_mib, self.quarters[:1])
        rates["rebuild"] = self._maintain(stored_mib / DATA_DISKS, self.array.rebuild)
        if self._verify_all() != checksum:
            raise BenchmarkError("the large file did not read back the same after the rebuild")
        return rates


def measure(settings: Settings, scratch: Path) -> Table:
    sources = Sources(scratch)
    large, tree = sources.random_file(settings.mib), sources.tree(settings.files)

    peers = {name: (make, settings) for name, make in PEERS.items()}
    peers |= {str(other): (arrays.ecfs, replace(settings, ecfs=other)) for other in settings.against}

    def turn(peer: tuple[arrays.Maker, Settings]) -> Figures:
        make, its_settings = peer
        with (
            hard_disks(scratch / "disks", arrays.DISKS) as disks,
            make(its_settings, scratch / "peer", disks) as array,
        ):
            return Turn(settings, disks, array, large, tree).rates()

    medians = alternate(settings.rounds, list(peers.values()), turn)
    rows = rows_over_btrfs(WORKLOADS, dict(zip(peers, medians, strict=True)))
    return Table(
        "ecfs on ext4 over Btrfs raid6, on six modelled hard disks of 150 MiB/s and a spare, with a file of "
        f"{settings.mib:,} MiB, four of a quarter of that and {settings.files:,} small ones. "
        "Each workload starts with a new mount and cold caches. A scrub counts the large files' size, "
        "and a rebuild one disk's share of it. "
        f"Medians of {settings.rounds}, with the model and all else on {describe_cpus(settings.cpus)}.",
        rows,
        "ecfs over Btrfs",
    )
