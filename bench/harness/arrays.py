"""Filesystems on six hard disks and a spare, which can be mounted anew, scrubbed and rebuilt."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.btrfs import Btrfs
from harness.hard_disks import HardDisks
from harness.pool import Pool
from harness.settings import Settings
from harness.system import run

DISKS = 7


@dataclass(frozen=True)
class Array:
    """`lose_disk` needs the array unmounted, and `scrub` and `rebuild` mounted. Each returns when done."""

    mounted: Callable[[], AbstractContextManager[Path]]
    scrub: Callable[[], object]
    lose_disk: Callable[[], object]
    rebuild: Callable[[], object]


Maker = Callable[[Settings, Path, HardDisks], AbstractContextManager[Array]]


@contextmanager
def ecfs(settings: Settings, root: Path, disks: HardDisks) -> Iterator[Array]:
    """A pool over ext4. The state directory stays on the host's disk."""
    with disks.ext4(root / "devices") as mount_points:
        *locations, spare = (str(mount_point / "ecfs") for mount_point in mount_points)
        pool = Pool(settings, root, locations=locations)

        def rebuild() -> None:
            run(*pool.program, "device", "replace", pool.mount_point, 0, spare)
            run(*pool.program, "repair", pool.mount_point)

        yield Array(
            mounted=pool.mounted,
            scrub=lambda: run(*pool.program, "scrub", pool.mount_point),
            lose_disk=lambda: run("umount", mount_points[0]),
            rebuild=rebuild,
        )
    pool.destroy()


@contextmanager
def btrfs(_settings: Settings, root: Path, disks: HardDisks) -> Iterator[Array]:
    *devices, spare = disks.devices
    filesystem = Btrfs(root, devices)
    yield Array(
        mounted=filesystem.mounted,
        scrub=filesystem.scrub,
        lose_disk=filesystem.lose_first_device,
        rebuild=lambda: filesystem.rebuild_first_device(spare),
    )
    shutil.rmtree(root)
