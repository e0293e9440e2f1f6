"""Two writers, then two readers, of separate files: everything on two CPUs against everything on one."""

from pathlib import Path

from harness import filesystems, large_files
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import Settings
from harness.sources import Sources
from harness.system import pin, run
from harness.timing import Figures, alternate

NAMES = ("first", "second")


def ecfs_rates(settings: Settings, root: Path, source: Path, name: str) -> Figures:
    pool = Pool(settings, root)
    copies = [pool.mount_point / file for file in NAMES]
    with pool.mounted():
        rates = {f"{name}, two writers": large_files.write(source, *copies)}
    with pool.mounted():
        rates[f"{name}, two readers"] = large_files.read(source, *copies)
    pool.destroy()
    return rates


def native_rates(settings: Settings, root: Path, source: Path) -> Figures:
    copies = [root / name for name in NAMES]
    with filesystems.native(settings, root):
        return {
            "native, two writers": large_files.write(source, *copies),
            "native, two readers": large_files.read(source, *copies),
        }


def measure(settings: Settings, scratch: Path) -> Table:
    source = Sources(scratch).random_file(settings.mib)
    # Where the disk is the limit, no number of CPUs helps.
    memory = scratch / "memory"
    memory.mkdir()
    run("mount", "-t", "tmpfs", "tmpfs", memory)

    def turn(cpus: set[int]) -> Figures:
        pin(cpus)  # Before the mount, so that the daemon sizes itself to these CPUs.
        root = scratch / "turn"
        rates = ecfs_rates(settings, root, source, "ecfs") | native_rates(settings, root, source)
        return rates | ecfs_rates(settings, memory / "turn", source, "ecfs on tmpfs")

    one, two = alternate(settings.rounds, [{0}, {0, 1}], turn)
    rows = []
    for name in one:
        rates = {"CPU 0": one[name], "CPUs 0,1": two[name]}
        rows.append(Row(f"{name}, MiB/s", two[name] / one[name], "x", rates))
    return Table(
        f"Two CPUs over one, with two files of {settings.mib:,} MiB, read with a new mount and cold caches. "
        f"Medians of {settings.rounds}.",
        rows,
        "Ratio",
    )
