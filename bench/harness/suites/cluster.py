"""Three nodes of two devices against GlusterFS disperse with six bricks, both 4+2 over loopback."""

from pathlib import Path

from harness import filesystems, large_files, nodes
from harness.report import Row, Table
from harness.settings import Settings
from harness.sources import Sources
from harness.system import describe_cpus, drop_caches, make_durable, run
from harness.timing import Figures, alternate, stopwatch

WORKLOADS = {
    "write": "Sequential write, MiB/s",
    "read": "Sequential read, MiB/s",
    "rsync": "rsync, files/s",
}


def measure(settings: Settings, scratch: Path) -> Table:
    nodes.leave_network()
    sources = Sources(scratch)
    large, tree = sources.random_file(settings.mib), sources.tree(settings.files)

    def turn(filesystem: filesystems.Filesystem) -> Figures:
        with filesystem(settings, scratch / "peer") as root:
            rates = {"write": large_files.write(large, root / "large")}
            rates["read"] = large_files.read(large, root / "large")
            drop_caches()
            with stopwatch() as copying:
                run("rsync", "-a", f"{tree}/", root / "tree")
                make_durable(root / "tree")
            run("diff", "-r", tree, root / "tree")
            return rates | {"rsync": settings.files / copying.seconds}

    ecfs, gluster = alternate(settings.rounds, [filesystems.ecfs_on_nodes, filesystems.gluster], turn)
    rows = []
    for name, label in WORKLOADS.items():
        rates = {"ecfs": ecfs[name], "GlusterFS": gluster[name]}
        rows.append(Row(label, ecfs[name] / gluster[name], "x", rates))
    return Table(
        f"ecfs over GlusterFS, with a file of {settings.mib:,} MiB and {settings.files:,} small ones. "
        f"Medians of {settings.rounds}, with client and servers all on {describe_cpus(settings.cpus)}.",
        rows,
        "ecfs over GlusterFS",
    )
