"""A suite's figures, as JSON or as a table in the form that docs/performance.md has."""

from dataclasses import asdict, dataclass, field


@dataclass(frozen=True)
class Row:
    """`measured` has a value for each column. `figure`, in `unit`, is what they come to, if anything."""

    name: str
    figure: float | None = None
    unit: str = ""
    measured: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """`figure_heading` heads the last column, which has each row's figure."""

    method: str
    rows: list[Row]
    figure_heading: str = "Result"


def number(value: float) -> str:
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def with_unit(text: str, unit: str) -> str:
    return text + unit if unit in ("", "x", "%") else f"{text} {unit}"


def as_markdown(title: str, table: Table) -> str:
    columns = list(dict.fromkeys(column for row in table.rows for column in row.measured))
    lines = [["Measure", *columns, table.figure_heading], ["---", *["--:"] * (len(columns) + 1)]]
    for row in table.rows:
        measured = [number(row.measured[column]) if column in row.measured else "" for column in columns]
        figure = "" if row.figure is None else with_unit(number(row.figure), row.unit)
        lines.append([row.name, *measured, figure])
    body = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    return f"## {title}\n\n{table.method}\n\n{body}"


def as_json(table: Table) -> dict[str, object]:
    return asdict(table)


def rows_over_btrfs(labels: dict[str, str], peers: dict[str, dict[str, float]]) -> list[Row]:
    """`labels` names each workload, and `peers` gives each peer's rate in every workload."""
    rows = []
    for workload, label in labels.items():
        rates = {peer: figures[workload] for peer, figures in peers.items()}
        rows.append(Row(label, rates["ecfs"] / rates["Btrfs"], "x", rates))
    return rows
