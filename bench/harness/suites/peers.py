"""The same eight workloads on ecfs, Btrfs raid6, zfs-fuse raidz2 and the native filesystem."""

from dataclasses import replace
from pathlib import Path

from harness import filesystems, large_files, small_files
from harness.report import Table, rows_over_btrfs
from harness.settings import Settings
from harness.sources import Sources
from harness.system import describe_cpus
from harness.timing import Figures, alternate

Contenders = dict[str, tuple[filesystems.Filesystem, Settings]]

PEERS: dict[str, filesystems.Filesystem] = {
    "ecfs": filesystems.ecfs,
    "Btrfs": filesystems.btrfs,
    "zfs-fuse": filesystems.zfs_fuse,
    "native": filesystems.native,
}

WORKLOADS = {
    "write": "Sequential write, MiB/s",
    "read": "Sequential read, MiB/s",
    "random_read": "Random 4 KiB read, operations/s",
    "random_write": "Random 4 KiB write + fsync, operations/s",
    "rsync": "rsync, files/s",
    "list": "ls -lR, files/s",
    "read_files": "Read small files, files/s",
    "delete": "Delete, files/s",
}


def large_file_rates(settings: Settings, source: Path, copy: Path) -> Figures:
    return {
        "write": large_files.write(source, copy),
        "read": large_files.read(source, copy),
        "random_read": large_files.random_reads(copy, settings.random_seconds),
        "random_write": large_files.random_synced_writes(copy, settings.random_seconds),
    }


def take_turns(settings: Settings, scratch: Path, contenders: Contenders) -> dict[str, Figures]:
    """Returns each contender's median rate in every workload."""
    sources = Sources(scratch)
    large, tree = sources.random_file(settings.mib), sources.tree(settings.files)

    def turn(peer: tuple[filesystems.Filesystem, Settings]) -> Figures:
        filesystem, its_settings = peer
        with filesystem(its_settings, scratch / "peer") as root:
            rates = large_file_rates(settings, large, root / "large")
            return rates | small_files.rates(settings, tree, root / "tree")

    return dict(zip(contenders, alternate(settings.rounds, list(contenders.values()), turn), strict=True))


def measure(settings: Settings, scratch: Path) -> Table:
    peers = {name: (filesystem, settings) for name, filesystem in PEERS.items()}
    peers |= {str(other): (filesystems.ecfs, replace(settings, ecfs=other)) for other in settings.against}
    rows = rows_over_btrfs(WORKLOADS, take_turns(settings, scratch, peers))
    return Table(
        f"ecfs over Btrfs raid6, with a file of {settings.mib:,} MiB and {settings.files:,} small ones. "
        "Reads start with the kernel's caches dropped; each daemon keeps its own. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        rows,
        "ecfs over Btrfs",
    )
