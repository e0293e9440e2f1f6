"""The filesystems that are compared. Each is made empty under a new directory, and removed after use."""

import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from harness.pool import Pool
from harness.settings import Settings
from harness.system import BenchmarkError, mount_memory, run

Filesystem = Callable[[Settings, Path], AbstractContextManager[Path]]

# Hidden, so that a zfs-fuse that the machine already runs is neither seen nor disturbed.
ZFS_DIRECTORIES = (Path("/var/run/zfs"), Path("/var/lock/zfs"), Path("/var/lib/zfs"))
# A cache as large as that of ecfs, long-lived kernel caches, and large writes.
ZFS_FLAGS = ("--no-daemon", "--no-kstat-mount", "-m", "256", "-a", "3600", "-e", "3600", "-o", "big_writes")


@contextmanager
def ecfs(settings: Settings, root: Path) -> Iterator[Path]:
    pool = Pool(settings, root)
    with pool.mounted() as mount_point:
        yield mount_point
    pool.destroy()


@contextmanager
def native(_settings: Settings, root: Path) -> Iterator[Path]:
    root.mkdir()
    yield root
    shutil.rmtree(root)


@contextmanager
def zfs_fuse(settings: Settings, root: Path) -> Iterator[Path]:
    mount_point, log = root / "mnt", root / "log"
    mount_point.mkdir(parents=True)
    devices = [root / f"device-{number}" for number in range(6)]
    run("truncate", f"--size={max(4096, settings.mib)}M", *devices)
    for directory in ZFS_DIRECTORIES:
        mount_memory(directory)
    with log.open("wb") as output:
        daemon = subprocess.Popen(["zfs-fuse", *ZFS_FLAGS], stdout=output, stderr=output)
    deadline = time.monotonic() + 30
    while subprocess.run(["zpool", "list"], capture_output=True, check=False).returncode != 0:
        if daemon.poll() is not None or time.monotonic() > deadline:
            raise BenchmarkError(f"zfs-fuse did not start\n{log.read_text()}")
        time.sleep(0.2)
    run("zpool", "create", "-m", mount_point, "bench", "raidz2", *devices)
    if not mount_point.is_mount():
        raise BenchmarkError(f"zfs-fuse did not mount its pool\n{log.read_text()}")
    yield mount_point
    daemon.kill()
    daemon.wait()
    run("umount", "--lazy", mount_point, *ZFS_DIRECTORIES)
    shutil.rmtree(root)
