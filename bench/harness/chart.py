"""The ratios over Btrfs as an SVG bar chart.

It has no background and only middle tones, so that it reads on a light page and on a dark one.
"""

from html import escape

from harness.report import Table

INK, BAR = "#777f89", "#3b86d9"
WIDTH, LEFT, RIGHT, TOP, ROW_HEIGHT = 640, 200, 570, 40, 26
TITLE = "Speed of ecfs over Btrfs raid6"


def text(x: float, y: float, content: str, anchor: str = "start", weight: str = "normal") -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}" font-weight="{weight}">{escape(content)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def as_svg(table: Table) -> str:
    ratios = {row.name: row.figure for row in table.rows if row.figure is not None}
    unit = (RIGHT - LEFT) / max(1, *ratios.values())
    bottom = TOP + ROW_HEIGHT * len(ratios)
    shapes = [
        text(8, 20, TITLE, weight="bold"),
        box(LEFT + unit - 0.5, TOP - 4, 1, bottom - TOP + 8, INK),
        text(LEFT + unit, bottom + 20, "Btrfs = 1x", "middle"),
    ]
    for index, (name, ratio) in enumerate(ratios.items()):
        y = TOP + ROW_HEIGHT * index
        shapes.append(text(LEFT - 10, y + 17, name.rsplit(", ", 1)[0], "end"))
        shapes.append(box(LEFT, y + 6, ratio * unit, 14, BAR))
        shapes.append(text(WIDTH - 8, y + 17, f"{ratio:.2f}x", "end", "bold"))
    height = bottom + 30
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" role="img" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="{INK}">'
    )
    return "\n".join([opening, f"<title>{TITLE}</title>", *shapes, "</svg>", ""])
