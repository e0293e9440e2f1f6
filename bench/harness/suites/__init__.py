"""The suites, in the order in which they run. Each gets a scratch directory and returns one table."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from harness.hard_disks import PACKAGES as HARD_DISK_PACKAGES
from harness.report import Table
from harness.settings import Settings
from harness.suites import (
    cluster,
    codec,
    degraded,
    encryption,
    far_database,
    hard_disks,
    idle,
    large_pool,
    overwrite,
    peers,
    quotas,
    scale,
    shared,
    slow_node,
    threads,
    tier,
    volumes,
)


@dataclass(frozen=True)
class Suite:
    title: str
    measure: Callable[[Settings, Path], Table]
    packages: tuple[str, ...] = ()
    uses_all_cpus: bool = False  # Unless --cpus is given.


SUITES = {
    "peers": Suite(
        "Against Btrfs, zfs-fuse and the native filesystem",
        peers.measure,
        ("btrfs-progs", "fio", "rsync", "zfs-fuse"),
    ),
    "hard-disks": Suite(
        "Against Btrfs on hard disks",
        hard_disks.measure,
        (*HARD_DISK_PACKAGES, "btrfs-progs", "fio", "rsync"),
        uses_all_cpus=True,
    ),
    "tier": Suite(
        "Hard disks with a tier and without", tier.measure, (*HARD_DISK_PACKAGES, "fio"), uses_all_cpus=True
    ),
    "degraded": Suite("Reading with two devices gone", degraded.measure),
    "threads": Suite("Two CPUs against one", threads.measure),
    "scale": Suite("Many files", scale.measure),
    "volumes": Suite("Snapshots, rollback and streams", volumes.measure, uses_all_cpus=True),
    "quotas": Suite("With quotas and without", quotas.measure, ("fio", "rsync")),
    "large-pool": Suite("Many objects", large_pool.measure, HARD_DISK_PACKAGES, uses_all_cpus=True),
    "overwrite": Suite("After random overwrites", overwrite.measure, ("fio",)),
    "idle": Suite("An idle mount", idle.measure, ("strace",)),
    "encryption": Suite("Encryption and compression", encryption.measure, ("fio", "libc6-dev")),
    "cluster": Suite("Nodes against GlusterFS", cluster.measure, ("glusterfs-server", "iproute2", "rsync")),
    "slow-node": Suite("One node delayed", slow_node.measure, ("fio", "iproute2")),
    "far-database": Suite("Writers that share commits", far_database.measure, ("postgresql",)),
    "shared": Suite("Mounts that share PostgreSQL", shared.measure, ("fio", "postgresql", "rsync")),
    "codec": Suite("The codec against ISA-L", codec.measure, ("gcc", "libc6-dev", "libisal-dev")),
}
