"""The best Reed-Solomon kernel that this CPU can run, against ISA-L."""

import json
from pathlib import Path

from harness.report import Row, Table
from harness.settings import PROJECT, Settings
from harness.system import describe_cpus, run
from harness.timing import Figures, alternate

SCHEMES = ("4+2", "10+4")
DIRECTIONS = ("encode", "decode")


def measure(settings: Settings, scratch: Path) -> Table:
    isal_program = scratch / "isal"
    run("cc", "-O2", PROJECT / "bench" / "isal.c", "-lisal", "-o", isal_program)
    kernels: dict[str, str] = {}

    def ecfs_rates() -> Figures:
        schemes = [word for scheme in SCHEMES for word in ("--scheme", scheme)]
        rates = {}
        for result in json.loads(
            run(settings.ecfs, "bench", "codec", "--json", *schemes, "--type", "rs_vand")
        ):
            kernels[result["scheme"]] = result["kernel"]
            for direction in DIRECTIONS:
                rates[f"{result['scheme']} {direction}"] = result[f"{direction}_bytes_per_second"] / 1e9
        return rates

    def isal_rates() -> Figures:
        return {
            f"{scheme} {direction}": float(rate) / 1e9
            for scheme in SCHEMES
            for direction, rate in zip(DIRECTIONS, run(isal_program, *scheme.split("+")).split(), strict=True)
        }

    ecfs, isal = alternate(settings.rounds, [ecfs_rates, isal_rates], lambda rates: rates())
    rows = []
    for scheme in SCHEMES:
        for name in (f"{scheme} {direction}" for direction in DIRECTIONS):
            rates = {"ecfs": ecfs[name], "ISA-L": isal[name]}
            rows.append(Row(f"{name} ({kernels[scheme]}), GB/s", ecfs[name] / isal[name], "x", rates))
    return Table(
        f"ecfs over ISA-L. Medians of {settings.rounds}, on {describe_cpus(settings.cpus)}.",
        rows,
        "ecfs over ISA-L",
    )
