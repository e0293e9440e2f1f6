"""The time that a read takes when one of three nodes is 200 ms away."""

from contextlib import nullcontext
from pathlib import Path

from harness import large_files, nodes
from harness.report import Row, Table
from harness.settings import Settings
from harness.sources import Sources
from harness.system import describe_cpus, drop_caches
from harness.timing import Figures, alternate

# Long enough for the mount to try the slow node again.
SECONDS = 15
READS = {"4k": ("randread", "Random 4 KiB reads"), "1m": ("read", "Sequential 1 MiB reads")}


def measure(settings: Settings, scratch: Path) -> Table:
    nodes.leave_network()
    source = Sources(scratch).random_file(settings.mib)
    with nodes.pool_on_nodes(settings, scratch / "pool") as pool:
        large_files.store(pool, source)

        def turn(is_delayed: bool) -> Figures:
            figures = {}
            with nodes.first_node_delayed(pool) if is_delayed else nullcontext(), pool.mounted() as top:
                for size, (order, _) in READS.items():
                    drop_caches()
                    options = (f"--rw={order}", f"--bs={size}", "--time_based", f"--runtime={SECONDS}")
                    job = large_files.fio_job(top / source.name, *options)["read"]
                    figures[f"{size} p99"] = job["clat_ns"]["percentile"]["99.000000"] / 1e6
                    figures[f"{size} rate"] = job["iops"]
            return figures

        healthy, delayed = alternate(settings.rounds, [False, True], turn)
    rows = []
    for size, (_, label) in READS.items():
        for name, words in (("p99", "p99 in ms"), ("rate", "a second")):
            both = {"healthy": healthy[f"{size} {name}"], "delayed": delayed[f"{size} {name}"]}
            rows.append(Row(f"{label}, {words}", both["delayed"] / both["healthy"], "x", both))
    return Table(
        f"Delayed over healthy, with one reader of a file of {settings.mib:,} MiB for {SECONDS} s, "
        f"from a new mount. Medians of {settings.rounds}, "
        f"with client and nodes all on {describe_cpus(settings.cpus)}.",
        rows,
        "Ratio",
    )
