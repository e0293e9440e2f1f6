"""A cold sequential read from a pool that has lost two devices, against a healthy twin."""

import shutil
from pathlib import Path

from harness import large_files
from harness.pool import Pool
from harness.report import Row, Table, Target
from harness.settings import Settings
from harness.sources import Sources
from harness.system import BenchmarkError, describe_cpus
from harness.timing import alternate


def measure(settings: Settings, scratch: Path) -> Table:
    source = Sources(scratch).random_file(settings.mib)
    pools = [Pool(settings, scratch / name) for name in ("healthy", "degraded")]
    for pool in pools:
        large_files.store(pool, source)
    for device in pools[1].devices[:2]:
        shutil.rmtree(device)

    healthy, degraded = alternate(settings.rounds, pools, lambda pool: large_files.read_stored(pool, source))
    if (margins := [pool.status()["margin"] for pool in pools]) != [2, 0]:
        raise BenchmarkError(f"the pools should have margins of 2 and 0, but have {margins}")
    rates = {"healthy": healthy["read"], "degraded": degraded["read"]}
    return Table(
        f"Degraded over healthy, with a file of {settings.mib:,} MiB, a new mount and cold caches. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        [
            Row(
                "Sequential read, MiB/s",
                degraded["read"] / healthy["read"],
                "x",
                Target("at least", 0.8),
                rates,
            )
        ],
    )
