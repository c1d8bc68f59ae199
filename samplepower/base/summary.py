"""Summaries that print as text and render as HTML, LaTeX or CSV, with names kept as text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)
_Grid = list[list[str]]
# A spreadsheet runs a cell that starts with one of these, unless it is a plain number.
_RUNS = re.compile(r"\s*[=+@-]")
_IS_NUMBER = re.compile(r"\s*([-+]?((\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?%?|inf)|-)\s*")
_GROUPED = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?")
_SLIM = re.compile(r"Dep\.|observations|[Rr]ows|R-squared|Covariance|Converged|Family")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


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


def _text(value: object) -> str:
    """A cell on one line: a line break or a terminal's code in a name is spelt out."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(value))


def _grid(table: pd.DataFrame) -> _Grid:
    cells = table.astype(object).to_numpy().tolist()
    header = [table.index.name or "", *table.columns]
    rows = ([i, *map(number, row)] for i, row in zip(table.index, cells, strict=True))
    return [[_text(cell) for cell in row] for row in (header, *rows)]


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def cell(text: str) -> str:
        if _GROUPED.fullmatch(text):
            return text.replace(",", "")
        return "'" + text if _RUNS.match(text) and not _IS_NUMBER.fullmatch(text) else text

    # Text is always quoted, since some spreadsheets split on semicolons instead.
    quoted = io.StringIO()
    writer = csv.writer(quoted, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows([cell(text) for text in row] for row in rows)
    return quoted.getvalue().rstrip("\n")


def _tabular(grid: _Grid, *, header: bool) -> str:
    layout = "l" + "r" * (len(grid[0]) - 1) if header else "lrlr"
    rows = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in grid]
    rows[1:1] = [r"\hline"] * header
    ends = (rf"\begin{{tabular}}{{{layout}}}", r"\end{tabular}")
    return "\n".join([ends[0], r"\hline", *rows, r"\hline", ends[1]])


class Table(SimpleTable):
    """One of a summary's ``tables``: the facts under a title, or a grid under a header."""

    def __init__(self, grid: _Grid, title: str | None = None) -> None:
        self._has_header = title is None
        if title is None:
            super().__init__(grid[1:], headers=grid[0])
        else:
            super().__init__(grid, title=title)

    @property
    def _cells(self) -> _Grid:
        return [[str(cell) for cell in row] for row in self.data]

    def as_html(self, **fmt_dict: Any) -> str:
        """The table in HTML, escaped."""
        lines = [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for j, cells in enumerate(self._cells):
            tags = ["th", "td"] * len(cells)
            if self._has_header:
                tags = ["th"] + ["td" if j else "th"] * len(cells)
            pairs = zip(cells, tags, strict=False)
            lines.append(
                "<tr>" + "".join(f"<{t}>{html.escape(c)}</{t}>" for c, t in pairs) + "</tr>"
            )
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def as_csv(self, **fmt_dict: Any) -> str:
        """The table as CSV, in which no cell is a spreadsheet's formula."""
        return _csv([[self.title]] * bool(self.title) + self._cells)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """The table in LaTeX, escaped."""
        body = _tabular(self._cells, header=self._has_header)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body


def _column_widths(grid: _Grid) -> list[int]:
    return [max(map(len, column)) + 2 * (j > 0) for j, column in enumerate(zip(*grid, strict=True))]


class Summary(statsmodels_summary.Summary):
    """A title, facts in two columns, tables and notes."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, object],
        tables: Sequence[pd.DataFrame] = (),
        notes: Sequence[object] = (),
    ) -> None:
        super().__init__()
        self._notes = [str(note) for note in notes]
        self._parts = title, dict(facts), list(tables), self._notes
        pairs = [[_text(f"{name}:"), _text(number(value))] for name, value in facts.items()]
        half = (len(pairs) + 1) // 2
        self._title = _text(title)
        self._facts = [
            a + b for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])
        ]
        self._grids = [_grid(table) for table in tables]
        self.tables = [Table(self._facts, self._title)]
        self.tables += [Table(grid) for grid in self._grids]
        self.extra_txt = "\n".join(self._notes) or None

    def restyled(
        self, names: list[str], yname: str | None, xname: Sequence[str] | None, slim: bool
    ) -> Summary:
        """With other names for the outcome and the estimates; if ``slim``, only their table."""
        title, facts, tables, notes = self._parts
        if xname is not None and (isinstance(xname, str) or len(xname) != len(names)):
            raise ValueError(
                f"xname needs a name for each of the {len(names)} estimates; got {xname!r}."
            )
        if slim:
            tables = [next((each for each in tables if list(each.index) == names), tables[0])]
            facts = {name: value for name, value in facts.items() if _SLIM.search(name)}
        if yname is not None:
            facts = facts | {"Dep. variable": yname}
        labels = dict(zip(names, names if xname is None else xname, strict=True))
        return Summary(title, facts, [table.rename(index=labels) for table in tables], notes)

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
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular(center=False) for table in self.tables]
        title, *notes = (text.translate(_LATEX) for text in (self._title, *self._notes))
        return "\n\n".join([title, *tables, *notes])

    def as_csv(self) -> str:
        notes = [_csv([[_text(note)] for note in self._notes])] * bool(self._notes)
        return "\n\n".join([table.as_csv() for table in self.tables] + notes)

    def __repr__(self) -> str:
        return self.as_text()


class Summary2(summary2.Summary):
    """A summary whose ``tables`` are frames of numbers, as in statsmodels' ``summary2``."""

    def __init__(self, summary: Summary, estimates: pd.DataFrame, float_format: str) -> None:
        super().__init__()
        self.title, facts, _, notes = summary._parts
        self.tables, self.extra_txt = [pd.DataFrame(summary._facts), estimates], notes
        self.settings = [
            {"index": bool(j), "header": bool(j), "float_format": float_format, "align": "r"}
            for j in (0, 1)
        ]
        cells = estimates.apply(lambda column: column.map(float_format.__mod__))
        self._shown = Summary(self.title, facts, [cells], notes)

    def as_text(self) -> str:
        return self._shown.as_text()

    def as_html(self) -> str:
        return self._shown.as_html()

    def as_latex(self, label: str = "") -> str:
        return self._shown.as_latex()

    __repr__ = as_text


class Printable:
    """Shows its ``summary()`` when it is printed, or displayed in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def limit_headings(alpha: float) -> list[str]:
    """Those of an interval's two columns."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
