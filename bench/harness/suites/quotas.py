"""The workloads of the peers suite, in a volume with quotas and in a pool that has none."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from harness import filesystems
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import Settings
from harness.suites import peers
from harness.system import describe_cpus, run

LIMITS = ("--quota", "1T", "--max-files", "1000000000")


@contextmanager
def limited_volume(settings: Settings, root: Path) -> Iterator[Path]:
    pool = Pool(settings, root)
    with pool.mounted() as mount_point:
        volume = mount_point / "volume"
        run(*pool.program, "volume", "create", volume, *LIMITS)
        run(*pool.program, "volume", "set", volume, "--user", "0", *LIMITS)
        yield volume
    pool.destroy()


def measure(settings: Settings, scratch: Path) -> Table:
    contenders: peers.Contenders = {
        "without": (filesystems.ecfs, settings),
        "with": (limited_volume, settings),
    }
    contenders |= {
        str(other): (filesystems.ecfs, replace(settings, ecfs=other)) for other in settings.against
    }
    medians = peers.take_turns(settings, scratch, contenders)
    rows = []
    for workload, label in peers.WORKLOADS.items():
        rates = {name: figures[workload] for name, figures in medians.items()}
        rows.append(Row(label, 100 * (1 - rates["with"] / rates["without"]), "%", rates))
    return Table(
        "The share of the rate that is lost to limits on bytes and files, for a volume and for its user. "
        f"Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        rows,
        "Rate lost",
    )
