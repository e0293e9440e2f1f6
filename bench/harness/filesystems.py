"""The filesystems that are compared. Each is made empty under a new directory, and removed after use."""

import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from harness import nodes
from harness.btrfs import Btrfs
from harness.loop_devices import loop_devices
from harness.pool import Pool
from harness.settings import Settings
from harness.system import BenchmarkError, mount_memory, run

Filesystem = Callable[[Settings, Path], AbstractContextManager[Path]]

# Covered with a tmpfs, so that a zfs-fuse that the machine already runs is neither seen nor disturbed.
ZFS_DIRECTORIES = (Path("/var/run/zfs"), Path("/var/lock/zfs"), Path("/var/lib/zfs"))
# A cache as large as that of ecfs, long-lived kernel caches, and large writes.
ZFS_FLAGS = ("--no-daemon", "--no-kstat-mount", "-m", "256", "-a", "3600", "-e", "3600", "-o", "big_writes")
GLUSTER_DIRECTORIES = (Path("/var/lib/glusterd"), Path("/var/log/glusterfs"), Path("/var/run/gluster"))
# GlusterFS refuses bricks on 127.0.0.1.
GLUSTER_HOST = "127.0.1.1"


def _sparse_devices(settings: Settings, root: Path) -> list[Path]:
    root.mkdir(parents=True, exist_ok=True)
    files = [root / f"device-{number}" for number in range(6)]
    run("truncate", f"--size={max(4096, settings.mib)}M", *files)
    return files


@contextmanager
def btrfs(settings: Settings, root: Path) -> Iterator[Path]:
    with (
        loop_devices(_sparse_devices(settings, root)) as devices,
        Btrfs(root, devices).mounted() as mount_point,
    ):
        yield mount_point
    shutil.rmtree(root)


@contextmanager
def ecfs(settings: Settings, root: Path) -> Iterator[Path]:
    pool = Pool(settings, root)
    with pool.mounted() as mount_point:
        yield mount_point
    pool.destroy()


@contextmanager
def ecfs_on_nodes(settings: Settings, root: Path) -> Iterator[Path]:
    with nodes.pool_on_nodes(settings, root) as pool, pool.mounted() as mount_point:
        yield mount_point


@contextmanager
def gluster(_settings: Settings, root: Path) -> Iterator[Path]:
    """GlusterFS with its default settings. `nodes.leave_network` must come first."""
    mount_point, names = root / "mnt", root / "hosts"
    mount_point.mkdir(parents=True)
    socket.sethostname("bricks")
    names.write_text(f"127.0.0.1 localhost\n{GLUSTER_HOST} bricks\n")
    run("mount", "--bind", names, "/etc/hosts")
    run("ip", "address", "replace", f"{GLUSTER_HOST}/8", "dev", "lo")
    for directory in GLUSTER_DIRECTORIES:
        mount_memory(directory)
    manager = subprocess.Popen(["glusterd", "--no-daemon"], stdout=subprocess.DEVNULL)
    nodes.await_listener(GLUSTER_HOST, 24007)
    volume = ("gluster", "--mode=script", "volume")
    bricks = [f"bricks:{root}/{number}" for number in range(6)]
    run(*volume, "create", "bench", "disperse", 6, "redundancy", 2, *bricks, "force")
    run(*volume, "start", "bench")
    run("mount", "-t", "glusterfs", "bricks:/bench", mount_point)
    yield mount_point
    run("umount", mount_point)
    run(*volume, "stop", "bench")
    manager.kill()
    manager.wait()
    # The directory is this volume's own, so these are daemons that the manager started for it.
    for pid_file in GLUSTER_DIRECTORIES[2].rglob("*.pid"):
        with suppress(ValueError, OSError):
            os.kill(int(pid_file.read_text()), signal.SIGKILL)
    run("umount", "--lazy", "/etc/hosts", *GLUSTER_DIRECTORIES)
    shutil.rmtree(root)


@contextmanager
def native(_settings: Settings, root: Path) -> Iterator[Path]:
    root.mkdir()
    yield root
    shutil.rmtree(root)


@contextmanager
def zfs_fuse(settings: Settings, root: Path) -> Iterator[Path]:
    mount_point, log = root / "mnt", root / "log"
    mount_point.mkdir(parents=True)
    devices = _sparse_devices(settings, root)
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
