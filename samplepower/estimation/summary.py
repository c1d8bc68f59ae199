"""Summaries that print as text and render as HTML or LaTeX, with names kept as text."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import zip_longest

import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
_Grid = list[list[str]]


def number(value: object, digits: int = 4) -> str:
    """Format a cell, showing at least two significant digits."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int):
        return f"{value:,}"
    if math.isnan(value):
        return "-"
    if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e4 or math.isinf(value):
        return f"{value:.{digits}f}"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def _grid(table: pd.DataFrame) -> _Grid:
    cells = table.astype(object).to_numpy().tolist()
    header = [str(table.index.name or ""), *map(str, table.columns)]
    return [
        header,
        *([str(i), *map(number, row)] for i, row in zip(table.index, cells, strict=True)),
    ]


def _column_widths(grid: _Grid) -> list[int]:
    return [max(map(len, column)) + 2 * (j > 0) for j, column in enumerate(zip(*grid, strict=True))]


class Summary(statsmodels_summary.Summary):
    """A title, facts in two columns, tables and notes."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, object],
        tables: Sequence[pd.DataFrame] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__()
        pairs = [[f"{name}:", number(value)] for name, value in facts.items()]
        half = (len(pairs) + 1) // 2
        self._title, self._notes = title, list(notes)
        self._facts = [
            a + b for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])
        ]
        self._grids = [_grid(table) for table in tables]
        self.tables = [SimpleTable(self._facts, title=title)]
        self.tables += [SimpleTable(grid[1:], headers=grid[0]) for grid in self._grids]
        self.extra_txt = "\n".join(notes) or None

    def as_text(self) -> str:
        left, right = (max(len(r[j]) + len(r[j + 1]) + 1 for r in self._facts) for j in (0, 2))
        width = max(_WIDTH, left + right + 4, *(sum(_column_widths(g)) for g in self._grids))
        left += (width - left - right - 4) // 2
        lines = [self._title.center(width), "=" * width]
        for a, b, c, d in self._facts:
            lines.append(f"{a}{b:>{left - len(a)}}    {c}{d:>{width - left - 4 - len(c)}}")
        for grid in self._grids:
            widths = _column_widths(grid)
            share = (width - sum(widths)) // len(widths)
            widths = [each + share for each in widths[1:]]
            rows = [
                row[0].ljust(width - sum(widths)) + "".join(map(str.rjust, row[1:], widths))
                for row in grid
            ]
            lines += ["=" * width, rows[0], "-" * width, *rows[1:]]
        lines.append("=" * width)
        for note in self._notes:
            lines += textwrap.wrap(note, width, initial_indent="- ", subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        def row(cells: Sequence[str], tags: Sequence[str]) -> str:
            pairs = zip(cells, tags, strict=False)
            return "<tr>" + "".join(f"<{t}>{html.escape(c)}</{t}>" for c, t in pairs) + "</tr>"

        bodies = [[f"<caption>{html.escape(self._title)}</caption>"]]
        bodies[0] += [row(cells, ["th", "td"] * 2) for cells in self._facts]
        for header, *rows in self._grids:
            tags = ["th"] + ["td"] * len(header)
            bodies.append([row(header, ["th"] * len(header)), *(row(r, tags) for r in rows)])
        parts = ["\n".join(['<table class="simpletable">', *body, "</table>"]) for body in bodies]
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._notes])

    def as_latex(self) -> str:
        def tabular(grid: _Grid, layout: str, *, header: bool) -> str:
            rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in grid]
            rows[1:1] = [r"\hline"] * header
            ends = (rf"\begin{{tabular}}{{{layout}}}", r"\end{tabular}")
            return "\n".join([ends[0], r"\hline", *rows, r"\hline", ends[1]])

        parts = [self._title.translate(_LATEX), tabular(self._facts, "lrlr", header=False)]
        parts += [tabular(g, "l" + "r" * (len(g[0]) - 1), header=True) for g in self._grids]
        return "\n\n".join(parts + [note.translate(_LATEX) for note in self._notes])

    def __repr__(self) -> str:
        return self.as_text()


class Printable:
    """Shows its ``summary()`` when it is printed, or displayed in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
