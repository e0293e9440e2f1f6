"""What encryption and compression cost, each against a plain pool that holds the same data."""

import os
from dataclasses import dataclass
from pathlib import Path

from harness import large_files
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import MIB, Settings
from harness.sources import Sources
from harness.system import describe_cpus
from harness.timing import Figures, alternate

RATES = {
    "write": "sequential write, MiB/s",
    "read": "sequential read, MiB/s",
    "random_read": "random 4 KiB reads/s",
}


@dataclass(frozen=True)
class Case:
    source: Path
    create_flags: tuple[object, ...] = ()


def compare(name: str, plain: Figures, other: Figures) -> list[Row]:
    def columns(figure: str) -> dict[str, float]:
        return {"without": plain[figure], "with": other[figure]}

    rows = []
    for rate, label in RATES.items():
        rows.append(Row(f"{name}: {label}", 100 * (1 - other[rate] / plain[rate]), "%", columns(rate)))
    rows.append(Row(f"{name}: raw space, MiB", other["space"] / plain["space"], "x", columns("space")))
    return rows


def measure(settings: Settings, scratch: Path) -> Table:
    sources = Sources(scratch)
    noise, text = sources.random_file(settings.mib), sources.text_file(settings.mib)
    key = scratch / "key"
    key.touch(mode=0o600)
    key.write_bytes(os.urandom(32))

    def turn(case: Case) -> Figures:
        pool = Pool(settings, scratch / "pool", *case.create_flags)
        figures = {"write": large_files.store(pool, case.source), "space": pool.raw_bytes() / MIB}
        figures |= large_files.read_stored(pool, case.source)
        with pool.mounted() as mount_point:
            copy = mount_point / case.source.name
            figures["random_read"] = large_files.random_reads(copy, settings.random_seconds)
        pool.destroy()
        return figures

    encrypt, compress = ("--key-file", key), ("--compress", "zstd")
    cases = [Case(noise), Case(noise, encrypt), Case(noise, compress), Case(text), Case(text, compress)]
    plain, encrypted, compressed, plain_text, compressed_text = alternate(settings.rounds, cases, turn)
    return Table(
        "The share of a plain pool's rate that is lost, or the space over a plain pool's. "
        f"A file of {settings.mib:,} MiB, read with a new mount and cold caches. "
        "The text is a tar of C headers. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        compare("Encryption", plain, encrypted)
        + compare("zstd, incompressible", plain, compressed)
        + compare("zstd, text", plain_text, compressed_text),
        "Rate lost, or space",
    )
