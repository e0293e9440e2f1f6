"""What the daemon does to the devices while nobody uses the mount."""

import re
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import large_files
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import Settings
from harness.sources import Sources
from harness.system import BenchmarkError, drop_caches, make_durable, process_counter, progress, run

WRITTEN_MIB = 64
WRITTEN_FILES = 200
CALL = re.compile(r"\d+ +(\w+)\(")


@contextmanager
def traced(pid: int, log: Path) -> Iterator[None]:
    tracer = subprocess.Popen(["strace", "-f", "-y", "-qq", "-o", log, "-p", str(pid)])
    while process_counter(pid, "status", "TracerPid") == 0:
        if tracer.poll() is not None:
            raise BenchmarkError("strace could not attach to the daemon")
        time.sleep(0.05)
    yield
    if tracer.poll() is not None:
        raise BenchmarkError("strace ended early")
    tracer.terminate()
    tracer.wait()


def calls_under(directory: Path, log: Path) -> Counter[str]:
    # Only the end of the path is matched, as strace would escape unusual characters in $TMPDIR.
    mark = f"/{directory.parent.name}/{directory.name}/"
    lines = log.read_text(errors="replace").splitlines()
    return Counter(call[1] for line in lines if mark in line and (call := CALL.match(line)))


def measure(settings: Settings, scratch: Path) -> Table:
    sources = Sources(scratch)
    pool, log = Pool(settings, scratch / "pool"), scratch / "trace"
    with pool.mounted() as mount_point:
        large_files.write(sources.random_file(min(settings.mib, WRITTEN_MIB)), mount_point / "large")
        run("cp", "-r", sources.tree(WRITTEN_FILES), mount_point)
        make_durable(mount_point)
        progress("  waiting until idle")
        _, is_idle = pool.wait_until_idle()
        progress("  watching")
        with traced(pool.pid, log):
            before = pool.disk_bytes()
            drop_caches()
            time.sleep(settings.idle_seconds)
            after = pool.disk_bytes()
        run("diff", "-r", sources.root / "tree", mount_point / "tree")

    calls = calls_under(pool.device_root, log)
    rows = [Row(f"Disk I/O: {name}", after[name] - before[name], "bytes") for name in after]
    rows.append(Row("System calls on the devices", calls.total(), ""))
    rows += [Row(f"of which {name}", count, "") for name, count in calls.most_common()]
    return Table(
        f"The daemon over {settings.idle_seconds} s, from when the kernel's caches are dropped. It had taken "
        f"some writes, and {'then became idle' if is_idle else 'had NOT become idle'}. "
        "The bytes include any in its state directory.",
        rows,
    )
