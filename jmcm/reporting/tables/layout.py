"""Tables for text, HTML and LaTeX, in which the user's names stay text."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}  # which could attach to a preceding \\
    | {
        char: f"\\text{name}{{}}"
        for char, name in {
            "\\": "backslash",
            "~": "asciitilde",
            "^": "asciicircum",
            "<": "less",
            ">": "greater",
            "|": "bar",
        }.items()
    }
)


@dataclass(frozen=True)
class TextTable:
    """Rows of text. `aligns` has an "l" or an "r" for each column."""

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
        return _to_csv([*heads, *self.rows])

    def latex(self) -> str:
        # SimpleTable would align headers apart, in a tabular of their own.
        rows = [self.headers, *self.rows] if self.headers else self.rows
        simple = TextTable(rows, self.aligns).simple(
            _to_latex, ltx_fmt={"replacements": {}}
        )
        lines = SimpleTable.as_latex_tabular(simple, center=False).splitlines()
        if self.headers:
            lines.insert(3, r"\midrule")
        return "\n".join(lines)

    def latex_rows(self, aligns: str) -> list[str]:
        """Write the rows for a tabular with at least as many columns, aligned as `aligns`."""

        def line(cells: Sequence[str]) -> str:
            spans = [1] * len(cells)
            spans[-1 if self.aligns.endswith("l") else 0] += len(aligns) - len(cells)
            starts = accumulate(spans, initial=0)
            return (
                " & ".join(
                    _to_latex(cell)
                    if span == 1 and own == aligns[start]
                    else rf"\multicolumn{{{span}}}{{{own}}}{{{_to_latex(cell)}}}"
                    for cell, span, own, start in zip(
                        cells, spans, self.aligns, starts, strict=False
                    )
                )
                + r" \\"
            )

        title = rf"\multicolumn{{{len(aligns)}}}{{l}}{{\textbf{{{_to_latex(self.title)}}}}} \\"
        header = [line(self.headers), r"\midrule"] if self.headers else []
        return [title] * bool(self.title) + header + list(map(line, self.rows))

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


class Report(Summary):
    """A statsmodels summary that escapes its text, which statsmodels' own does not."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()

        self._width = max(WIDTH, *(table.width for table in tables))
        self.tables = [table.stretched(self._width) for table in tables]
        self.extra_txt = "\n".join(notes) or None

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

    def as_latex(self) -> str:
        """Return the whole report as one LaTeX table, which needs the booktabs package."""
        tables = list(map(TextTable.of, self.tables))
        width = max(len(table.aligns) for table in tables)
        aligns = next(table.aligns for table in tables if len(table.aligns) == width)
        lines = [r"\begin{center}", rf"\begin{{tabular}}{{{aligns}}}"]
        for place, table in enumerate(tables):
            lines.append(r"\midrule" if place else r"\toprule")
            lines += table.latex_rows(aligns)
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{center}"]
        return "\n".join(lines) + "".join(
            f"\n\n{_to_latex(note)}" for note in self._notes()
        )

    def as_csv(self) -> str:
        tables = "".join(TextTable.of(table).csv() for table in self.tables)
        return tables + _to_csv([[note] for note in self._notes()])

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []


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


def fixed(value: float, decimals: int) -> str:
    """Show a statistic, or nothing if it is undefined."""
    if math.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.3e}"


def pvalue(value: float) -> str:
    """Show a p-value as journals ask."""
    return "<0.001" if value < 0.001 else fixed(value, 3)


def _to_latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def _to_csv(rows: Sequence[Sequence[str]]) -> str:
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
