"""A cold sequential read from one pool, with all its devices and with two of them gone."""

from pathlib import Path

from harness import large_files
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import Settings
from harness.sources import Sources
from harness.system import BenchmarkError, describe_cpus
from harness.timing import Figures, alternate

PARITY_FRAGMENTS = 2


def _read_without(pool: Pool, source: Path, gone: list[Path]) -> Figures:
    for device in gone:
        device.rename(device.with_suffix(".away"))
    figures = large_files.read_stored(pool, source)
    expected = PARITY_FRAGMENTS - len(gone)
    if (margin := pool.status()["margin"]) != expected:
        raise BenchmarkError(f"the pool should have a margin of {expected}, but has {margin}")
    for device in gone:
        device.with_suffix(".away").rename(device)
    return figures


def measure(settings: Settings, scratch: Path) -> Table:
    source = Sources(scratch).random_file(settings.mib)
    pool = Pool(settings, scratch / "pool")
    large_files.store(pool, source)

    healthy, degraded = alternate(
        settings.rounds,
        [[], pool.devices[:PARITY_FRAGMENTS]],
        lambda gone: _read_without(pool, source, gone),
    )
    rates = {"healthy": healthy["read"], "degraded": degraded["read"]}
    return Table(
        f"Degraded over healthy, with a file of {settings.mib:,} MiB, a new mount and cold caches. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        [Row("Sequential read, MiB/s", degraded["read"] / healthy["read"], "x", rates)],
        "Ratio",
    )
