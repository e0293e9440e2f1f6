"""The kernel's Btrfs as raid6 with raid1c3 metadata, which also survives the loss of any two devices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from harness.system import drop_caches, mount_memory, run

# Covered with a tmpfs, or each scrub would leave a file there.
SCRUB_RECORDS = Path("/var/lib/btrfs")


class Btrfs:
    def __init__(self, root: Path, devices: Sequence[Path]) -> None:
        self.mount_point = root / "mnt"
        self.devices = list(devices)
        self.is_degraded = False
        self.mount_point.mkdir(parents=True)
        if not SCRUB_RECORDS.is_mount():
            mount_memory(SCRUB_RECORDS)
        run("mkfs.btrfs", "--force", "--nodiscard", "--data=raid6", "--metadata=raid1c3", *devices)

    @contextmanager
    def mounted(self) -> Iterator[Path]:
        """Mounts with cold caches. After an error the mount ends with the suite."""
        options = ["noatime", "nodiscard", *(f"device={device}" for device in self.devices)]
        if self.is_degraded:
            options.append("degraded")
        drop_caches()
        run("mount", "-t", "btrfs", "-o", ",".join(options), self.devices[0], self.mount_point)
        yield self.mount_point
        run("umount", self.mount_point)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mount_point)

    def lose_first_device(self) -> None:
        lost = self.devices.pop(0)
        run("wipefs", "--all", lost)
        run("btrfs", "device", "scan", "--forget", lost)
        self.is_degraded = True

    def rebuild_first_device(self, spare: Path) -> None:
        run("btrfs", "replace", "start", "-B", "-f", "--nodiscard", 1, spare, self.mount_point)
        self.devices.insert(0, spare)
        self.is_degraded = False
