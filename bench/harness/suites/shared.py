"""One and two mounts of a pool whose metadata is in PostgreSQL, against the embedded engine."""

import copy
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from harness import large_files, small_files
from harness.database import postgres
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import Settings
from harness.sources import Sources
from harness.suites.peers import WORKLOADS
from harness.system import describe_cpus
from harness.timing import Figures, alternate

# How many mounts share the pool. Zero stands for the embedded engine's one.
CASES = {"embedded": 0, "one mount": 1, "two mounts": 2}


def as_from_another_host(pool: Pool) -> Pool:
    other = copy.copy(pool)
    other.state, other.mount_point = pool.root / "other-state", pool.root / "other"
    other.mount_point.mkdir()
    return other


def measure(settings: Settings, scratch: Path) -> Table:
    sources = Sources(scratch)
    large, tree = sources.random_file(settings.mib), sources.tree(settings.files)

    def rates_on(roots: list[Path]) -> Figures:
        copies = [root / f"large-{root.name}" for root in roots]
        rates = {"write": large_files.write(large, *copies), "read": large_files.read(large, *copies)}
        for name, workload in [
            ("random_read", large_files.random_reads),
            ("random_write", large_files.random_synced_writes),
        ]:
            with ThreadPoolExecutor(len(roots)) as threads:
                rates[name] = sum(threads.map(workload, copies, [settings.random_seconds] * len(copies)))
        return rates | small_files.rates(settings, tree, *(root / f"tree-{root.name}" for root in roots))

    def turn(mounts: int) -> Figures:
        with ExitStack() as stack:
            flags = ("--meta", stack.enter_context(postgres(scratch / "database"))) if mounts else ()
            pool = Pool(settings, scratch / "pool", *flags)
            hosts = [pool, as_from_another_host(pool)] if mounts == 2 else [pool]
            rates = rates_on([stack.enter_context(host.mounted()) for host in hosts])
        pool.destroy()
        return rates

    medians = alternate(settings.rounds, list(CASES.values()), turn)
    rows = []
    for workload, label in WORKLOADS.items():
        rates = {case: figures[workload] for case, figures in zip(CASES, medians, strict=True)}
        rows.append(Row(label, rates["one mount"] / rates["embedded"], "x", rates))
    return Table(
        f"One mount on PostgreSQL over the embedded engine. Each mount has a file of {settings.mib:,} MiB "
        f"and {settings.files:,} small ones; two work at once, and their rates are added. "
        f"Medians of {settings.rounds}, with the database and the mounts on {describe_cpus(settings.cpus)}.",
        rows,
        "One over embedded",
    )
