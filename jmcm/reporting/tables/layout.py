"""A report of several tables and their notes, and the formats of its numbers."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

from statsmodels.iolib.summary import Summary

from jmcm.inference.diagnostics.remark import Remark
from jmcm.reporting.tables.latex import latex_stack
from jmcm.reporting.tables.text_table import TextTable, _EscapingTable, to_csv

# Old pickles name the two classes of tables as this module's.
__all__ = [
    "WIDTH",
    "Report",
    "TextTable",
    "_EscapingTable",
    "fixed",
    "limit",
    "number",
    "pvalue",
]

WIDTH = 78


class Report(Summary):
    """A statsmodels summary that escapes its text, which statsmodels' own does not."""

    # What a paper prints in place of a note. Pickles of earlier releases have none.
    _for_readers: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self, tables: Sequence[TextTable], notes: Sequence[str | Remark] = ()
    ) -> None:
        super().__init__()

        self._width = max(WIDTH, *(table.width for table in tables))
        self.tables = [table.stretched(self._width) for table in tables]
        remarks = [Remark(note) if isinstance(note, str) else note for note in notes]
        self.extra_txt = "\n".join(remark.text for remark in remarks) or None
        self._for_readers = {
            remark.text: (remark.in_words or remark.statement) * remark.is_for_readers
            for remark in remarks
        }

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        lines: list[str] = []
        for table in self.tables:
            own = table.as_text().splitlines()
            lines += [*own] if not lines else ["", *own] if table.title else own[1:]
        for note in self._notes():
            lines += textwrap.wrap(note, self._width, subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        tables = [TextTable.of(table).html() for table in self.tables]
        return "\n".join(
            tables + [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        )

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return the report as a LaTeX table for a paper.

        It is at most 6.5 inches wide, breaks across pages, and needs the packages booktabs
        and longtable. Its notes leave out any advice on how to change the call.

        Parameters
        ----------
        caption : str, optional
            Plain text. With a caption or a label, the table is numbered.
        label : str, optional
            The key by which the document refers to the table, such as ``"tab:fit"``.

        Returns
        -------
        str
        """
        tables = [_for_typesetting(TextTable.of(table)) for table in self.tables]
        notes = [self._for_readers.get(note, note) for note in self._notes()]
        return latex_stack(tables, list(filter(None, notes)), caption, label)

    def as_csv(self) -> str:
        tables = "".join(TextTable.of(table).csv() for table in self.tables)
        return tables + to_csv([[note] for note in self._notes()])

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []


def _for_typesetting(table: TextTable) -> TextTable:
    """Align columns of numbers on their points, and rejoin text that was wrapped."""
    if table.headers:
        return replace(table, aligns=table.aligns.replace("r", "d"))
    if table.aligns != "ll":
        return table
    rows: list[list[str]] = []
    for name, text in table.rows:
        if rows and not name:
            rows[-1][1] += f" {text}"
        else:
            rows.append([name, text])
    return replace(table, rows=rows)


def number(value: float, error: float = math.nan) -> str:
    """Show four significant digits, or more where the error would be lost in them."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    magnitude, digits = math.floor(math.log10(abs(value))), 4
    if 0 < error < math.inf:
        digits = min(max(digits, magnitude - math.floor(math.log10(error)) + 2), 15)
    if -4 <= magnitude < 6:
        return f"{value:.{max(digits - 1 - magnitude, 0)}f}"
    return f"{value:.{digits - 1}e}"


def limit(value: float, estimate: float, error: float) -> str:
    """Show a confidence limit, with few digits if it is far from the estimate."""
    return number(value, max(error, abs(value - estimate) / 10))


def fixed(value: float, decimals: int) -> str:
    """Show a statistic, or nothing if it is undefined."""
    if math.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.3e}"


def pvalue(value: float) -> str:
    """Show a p-value as journals ask."""
    return "<0.001" if value < 0.001 else fixed(value, 3)
