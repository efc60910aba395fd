"""Rows of text as a table in text, HTML and CSV, in which the user's names stay text."""

import csv
import html
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from statsmodels.iolib.table import SimpleTable

from jmcm.reporting.tables.latex_text import to_latex


@dataclass(frozen=True)
class TextTable:
    """Rows of text. `aligns` has an "l" or an "r" for each column.

    For `latex_table` it may also have a "d", which aligns numbers on their decimal points.
    """

    rows: Sequence[Sequence[str]]
    aligns: str
    headers: Sequence[str] = ()
    title: str = ""

    @classmethod
    def of(cls, table: SimpleTable) -> Self:
        """Read a table as it now stands, with any edits by the user."""
        rows = [[cell.format(0, "txt").strip() for cell in row] for row in table]
        has_header = bool(rows) and table[0].datatype == "header"
        width, aligns = max(map(len, rows), default=0), getattr(table, "aligns", "l")
        rows = [row + [""] * (width - len(row)) for row in rows]
        headers = rows[0] if has_header else ()
        return cls(
            rows[has_header:],
            aligns.ljust(width, "r")[:width],
            headers,
            table.title or "",
        )

    def html(self) -> str:
        return SimpleTable.as_html(self.simple(html.escape))

    def csv(self) -> str:
        heads = [row for row in ([self.title], self.headers) if any(row)]
        return to_csv([*heads, *self.rows])

    def latex(self) -> str:
        # SimpleTable would align headers apart, in a tabular of their own.
        rows = [self.headers, *self.rows] if self.headers else self.rows
        simple = TextTable(rows, self.aligns).simple(
            to_latex, ltx_fmt={"replacements": {}}
        )
        lines = SimpleTable.as_latex_tabular(simple, center=False).splitlines()
        if self.headers:
            lines.insert(3, r"\midrule")
        return "\n".join(lines)

    def simple(
        self, escape: Callable[[str], str] = str, **options: object
    ) -> SimpleTable:
        table = _EscapingTable(
            [[escape(cell) for cell in row] for row in self.rows],
            headers=[escape(header) for header in self.headers],
            title=escape(self.title),
            data_aligns=self.aligns,
            header_align="r",
            **options,
        )
        table.aligns = self.aligns
        return table

    @property
    def widths(self) -> list[int]:
        rows = [*self.rows, self.headers] if self.headers else self.rows
        return [max(map(len, column)) for column in zip(*rows, strict=True)]

    @property
    def width(self) -> int:
        return sum(self.widths) + 2 * (len(self.aligns) - 1)

    def stretched(self, width: int) -> SimpleTable:
        """Share out the spare width among the columns of numbers, or the last."""
        widths = self.widths
        growing = [k for k, align in enumerate(self.aligns) if align == "r"] or [-1]
        for turn in range(width - self.width):
            widths[growing[turn % len(growing)]] += 1
        return self.simple(
            txt_fmt={"colwidths": widths, "colsep": "  ", "table_dec_below": "="}
        )


class _EscapingTable(SimpleTable):
    """One of a summary's ``tables``, whose text stays text when it is shown alone."""

    aligns: str

    def as_html(self, **_: object) -> str:
        return TextTable.of(self).html()

    def as_csv(self, **_: object) -> str:
        return TextTable.of(self).csv().removesuffix("\n")

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        tabular = TextTable.of(self).latex()
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular


def to_csv(rows: Sequence[Sequence[str]]) -> str:
    """Write rows as CSV that a spreadsheet will not run."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return buffer.getvalue()


def _inert(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    try:
        float(cell)
    except ValueError:
        return f"'{cell}"
    return cell
