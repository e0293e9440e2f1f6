"""A 4+2 pool with default settings, whose devices, state and mount point are all in one directory."""

import json
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from harness.settings import Settings
from harness.system import drop_caches, process_counter, run
from harness.timing import stopwatch

RAW_BYTES_PER_BYTE = 1.5
DEGRADED_EXIT_CODE = 3


class Pool:
    def __init__(
        self, settings: Settings, root: Path, *create_flags: object, locations: Sequence[str] = ()
    ) -> None:
        self.settings = settings
        self.root = root
        self.file = root / "pool.toml"
        self.mount_point = root / "mnt"
        self.state = root / "state"
        self.device_root = root / "devices"
        self.devices = [self.device_root / str(number) for number in range(6)]
        # The latest mount's daemon, and how long it took to mount.
        self.pid = 0
        self.mount_seconds = 0.0
        # The highest peak of any mount that has ended.
        self.peak_memory_mib = 0.0
        self.mount_point.mkdir(parents=True)
        run(
            *self.program, "create", self.file, *(locations or self.devices), "--scheme", "4+2", *create_flags
        )

    @property
    def program(self) -> tuple[object, ...]:
        return ("env", f"ECFS_STATE_DIR={self.state}", self.settings.ecfs)

    @contextmanager
    def mounted(self, *mount_flags: str) -> Iterator[Path]:
        """Mounts with a new daemon and cold caches. After an error the mount ends with the suite."""
        drop_caches()
        with stopwatch() as watch:
            run(*self.program, "mount", self.file, self.mount_point, *mount_flags)
        self.mount_seconds = watch.seconds
        self.pid = self.status()["pid"]
        yield self.mount_point
        self.peak_memory_mib = max(self.peak_memory_mib, process_counter(self.pid, "status", "VmHWM") / 1024)
        run(*self.program, "unmount", self.mount_point)

    def status(self) -> dict[str, Any]:
        printed = run(*self.program, "status", self.file, "--json", good_codes=(0, DEGRADED_EXIT_CODE))
        return dict(json.loads(printed))

    def raw_bytes(self) -> int:
        total = 0
        for directory, _, names in os.walk(self.device_root):
            if Path(directory).name == "reserve":  # It holds free space.
                continue
            for name in (".", *names):
                with suppress(FileNotFoundError):  # The daemon may be freeing it.
                    total += Path(directory, name).lstat().st_blocks * 512
        return total

    def disk_bytes(self) -> dict[str, int]:
        return {name: process_counter(self.pid, "io", name) for name in ("read_bytes", "write_bytes")}

    def wait_until_idle(self) -> tuple[float, bool]:
        """Waits until the daemon reads and writes nothing and the raw space stays the same.

        Returns the seconds until the last change and True, or the whole wait and False if it ran out.
        """
        start = changed = time.monotonic()
        previous = None
        while True:
            current = (self.raw_bytes(), self.disk_bytes())
            now = time.monotonic()
            if current != previous:
                previous, changed = current, now
            if now - changed >= self.settings.settle_seconds:
                return changed - start, True
            if now - start >= self.settings.compaction_seconds:
                return now - start, False
            time.sleep(1)

    def destroy(self) -> None:
        shutil.rmtree(self.root)
