"""Loop devices that take as long as hard disks do. `bench/hard-disks.c` has the model.

All that is written to them stays in memory until they end, even if it is deleted.
"""

import json
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.loop_devices import loop_devices
from harness.settings import PROJECT
from harness.system import BenchmarkError, run
from harness.timing import Figures

PACKAGES = ("e2fsprogs", "gcc", "libc6-dev", "libfuse3-dev", "pkg-config")
# These options keep ext4 from filling memory with inode tables, and from working in the background.
EXT4_FORMAT = "nodiscard,lazy_itable_init=1,lazy_journal_init=1"
EXT4_MOUNT = "noinit_itable,no_prefetch_block_bitmaps,noatime"


@dataclass(frozen=True)
class HardDisks:
    model: Path
    devices: list[Path]

    def set_delays(self, is_on: bool) -> None:
        with (self.model / "delays").open("r+b", buffering=0) as switch:
            switch.write(b"1" if is_on else b"0")

    @contextmanager
    def delayed(self) -> Iterator[None]:
        self.set_delays(True)
        yield
        self.set_delays(False)

    def counters(self) -> Figures:
        """Sums over all disks, while delayed: seeks, flushes, read_mib, written_mib and busy_s."""
        return dict(json.loads((self.model / "counters").read_text()))

    @contextmanager
    def ext4(self, root: Path) -> Iterator[list[Path]]:
        """Formats each disk and mounts it at root/0, root/1 and so on. The caller may unmount some."""
        mount_points = [root / str(number) for number in range(len(self.devices))]
        for device, mount_point in zip(self.devices, mount_points, strict=True):
            mount_point.mkdir(parents=True)
            run("mkfs.ext4", "-q", "-F", "-E", EXT4_FORMAT, device)
            run("mount", "-t", "ext4", "-o", EXT4_MOUNT, device, mount_point)
        yield mount_points
        for mount_point in mount_points:
            if mount_point.is_mount():
                run("umount", mount_point)
            shutil.rmtree(mount_point)


def _start_model(program: Path, mount_point: Path, count: int, gib: int) -> subprocess.Popen[bytes]:
    flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
    run("cc", "-O2", PROJECT / "bench" / "hard-disks.c", "-lm", *flags, "-o", program)
    # The last process of a killed suite unmounts the disks. Were that the model, it would wait for its own
    # answers for ever. Holding the namespace open puts that off until its files, /dev/fuse too, are closed.
    with Path("/proc/self/ns/mnt").open("rb") as namespace:
        process = subprocess.Popen(
            [program, mount_point, str(count), str(gib)],
            stdout=subprocess.DEVNULL,
            pass_fds=[namespace.fileno()],
        )
    while not (mount_point / "counters").exists():
        if process.poll() is not None:
            raise BenchmarkError("the model of the hard disks did not start")
        time.sleep(0.05)
    return process


@contextmanager
def hard_disks(root: Path, count: int, gib: int = 1000) -> Iterator[HardDisks]:
    """Blank disks under a new directory, with the delays off. After an error they end with the suite."""
    model = root / "model"
    model.mkdir(parents=True)
    process = _start_model(root / "hard-disks", model, count, gib)
    with loop_devices(model / str(number) for number in range(count)) as devices:
        disks = HardDisks(model, devices)
        disks.set_delays(False)
        yield disks
    process.kill()
    process.wait()
    run("umount", "--lazy", model)
    shutil.rmtree(root)
