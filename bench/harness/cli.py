"""The command line: prepares the machine, runs each suite in isolation and prints what it found."""

import argparse
import json
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

from harness import chart, isolation, prepare, report
from harness.settings import Settings
from harness.suites import SUITES
from harness.system import BenchmarkError, progress

DESCRIPTION = """\
Measures ecfs on 4+2 pools with default settings under $TMPDIR. Things that are compared take turns,
and each figure is a median. Needs root or sudo, as it mounts filesystems and drops the kernel's
caches. The exit code is 1 when something could not be run, or data did not read back as written."""

COUNTS = {
    "rounds": "turns that each compared thing gets",
    "mib": "size of a large file",
    "files": "peers, hard-disks, tier, cluster, quotas, shared: number of small files",
    "random_seconds": "length of each run of random reads or writes, except in hard-disks",
    "scale_from": "scale: the smaller number of files",
    "scale_to": "scale: the larger number of files; volumes: the number",
    "scale_sample": "scale: operations of each kind in a round",
    "objects_from": "large-pool: the smaller number of objects",
    "objects_to": "large-pool: the larger number of objects",
    "overwrite_mib": "overwrite: size of the file",
    "settle_seconds": "overwrite, idle: how long a pool must be quiet to count as idle",
    "compaction_seconds": "overwrite, idle: longest wait for a pool to become idle",
    "idle_seconds": "idle: how long to watch",
    "timeout_seconds": "a suite that takes longer fails",
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def cpu_list(text: str) -> frozenset[int]:
    return frozenset(int(cpu) for cpu in text.split(","))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=DESCRIPTION,
        epilog="suites:\n" + "\n".join(f"  {name:12}{suite.title}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="what to run (default: all)")
    add("--ecfs", type=Path, metavar="PATH", help="measure this program instead of building one")
    add(
        "--against",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="peers, hard-disks, quotas: measure this other build of ecfs too; may be repeated",
    )
    add("--json", action="store_true", help="print JSON instead of Markdown")
    add("--chart", type=Path, metavar="FILE", help="peers: write the ratios as an SVG chart")
    add(
        "--cpus",
        type=cpu_list,
        metavar="N,N",
        help="where everything runs, except in threads (default: 0, since on a virtual machine waking "
        "an idle CPU can cost more than the filesystem does; all for two pools, and on modelled disks)",
    )
    for name, meaning in COUNTS.items():
        flag, default = "--" + name.replace("_", "-"), getattr(Settings, name)
        add(flag, type=positive, default=default, metavar="N", help=f"{meaning} (default: {default})")
    add(
        "--overwrite-block",
        default=Settings.overwrite_block,
        metavar="SIZE",
        help="overwrite: size of each write (default: %(default)s)",
    )

    arguments = parser.parse_intermixed_args()
    arguments.suites = list(dict.fromkeys(arguments.suites or SUITES))
    for name in arguments.suites:
        if name not in SUITES:
            parser.error(f"there is no suite '{name}'; choose from {', '.join(SUITES)}")
    if arguments.chart and "peers" not in arguments.suites:
        parser.error("--chart needs the peers suite")
    if arguments.chart and not arguments.chart.parent.is_dir():
        parser.error(f"--chart: there is no directory {arguments.chart.parent}")
    for program in filter(None, [arguments.ecfs, *arguments.against]):
        if not (program.is_file() and os.access(program, os.X_OK)):
            parser.error(f"{program} is not a program")
    if arguments.scale_from >= arguments.scale_to:
        parser.error("--scale-from must be less than --scale-to")
    return arguments


def run_suites(arguments: argparse.Namespace) -> int:
    ecfs = arguments.ecfs.resolve() if arguments.ecfs else prepare.build()
    prepare.become_root(ecfs)
    prepare.install({"fuse3"}.union(*(SUITES[name].packages for name in arguments.suites)))
    chosen = {name: getattr(arguments, name) for name in (*COUNTS, "overwrite_block")}
    settings = Settings(ecfs, against=tuple(other.resolve() for other in arguments.against), **chosen)

    results: dict[str, object] = {}
    has_failed = False
    for name in arguments.suites:
        progress(f"{name}:")
        default_cpus = frozenset(os.sched_getaffinity(0)) if SUITES[name].uses_all_cpus else Settings.cpus
        try:
            table = isolation.run_suite(name, replace(settings, cpus=arguments.cpus or default_cpus))
        except BenchmarkError as error:
            progress(f"error: {name}: {error}")
            results[name] = {"error": str(error)}
            has_failed = True
            continue
        results[name] = report.as_json(table)
        if not arguments.json:
            print(report.as_markdown(SUITES[name].title, table), flush=True)
        if name == "peers" and arguments.chart:
            arguments.chart.write_text(chart.as_svg(table), encoding="utf-8")
    if arguments.json:
        print(json.dumps(results, indent=2))
    return int(has_failed)


def main() -> int:
    arguments = parse_arguments()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        return run_suites(arguments)
    except (BenchmarkError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
