"""A suite's figures and targets, as Markdown or JSON."""

import operator
from dataclasses import asdict, dataclass, field
from typing import Literal

RELATIONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


@dataclass(frozen=True)
class Target:
    relation: Literal["at least", "at most", "under"]
    bound: float


@dataclass(frozen=True)
class Row:
    """`unit` is that of the figure and its target. `measured` has what lies behind it, by column."""

    name: str
    figure: float
    unit: str
    target: Target | None = None
    measured: dict[str, float] = field(default_factory=dict)

    @property
    def is_met(self) -> bool | None:
        if self.target is None:
            return None
        return bool(RELATIONS[self.target.relation](self.figure, self.target.bound))


@dataclass(frozen=True)
class Table:
    method: str
    rows: list[Row]


def number(value: float) -> str:
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def with_unit(text: str, unit: str) -> str:
    return text + unit if unit in ("", "x", "%") else f"{text} {unit}"


def as_markdown(title: str, table: Table) -> str:
    columns = list(dict.fromkeys(column for row in table.rows for column in row.measured))
    lines = [["Measure", *columns, "Figure", "Target", "Met"]]
    for row in table.rows:
        measured = [number(row.measured[column]) if column in row.measured else "" for column in columns]
        verdict = ["", ""]
        if row.target:
            target = with_unit(f"{row.target.relation} {row.target.bound:g}", row.unit)
            verdict = [target, "yes" if row.is_met else "no"]
        lines.append([row.name, *measured, with_unit(number(row.figure), row.unit), *verdict])
    if not any(row.target for row in table.rows):
        lines = [line[:-2] for line in lines]

    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    numeric = range(1, len(columns) + 2)
    lines.insert(1, ["-" * (width - 1) + (":" if n in numeric else "-") for n, width in enumerate(widths)])
    body = ""
    for line in lines:
        cells = (f"{cell:{'>' if n in numeric else '<'}{widths[n]}}" for n, cell in enumerate(line))
        body += f"| {' | '.join(cells)} |\n"
    return f"## {title}\n\n{table.method}\n\n{body}"


def as_json(table: Table) -> dict[str, object]:
    return {"method": table.method, "rows": [asdict(row) | {"is_met": row.is_met} for row in table.rows]}


def rows_over_btrfs(workloads: dict[str, tuple[str, float]], peers: dict[str, dict[str, float]]) -> list[Row]:
    """`workloads` gives each one's label and target, and `peers` each one's rate in every workload."""
    rows = []
    for workload, (label, target) in workloads.items():
        rates = {peer: figures[workload] for peer, figures in peers.items()}
        rows.append(Row(label, rates["ecfs"] / rates["Btrfs"], "x", Target("at least", target), rates))
    return rows
