"""The table of a paper, as text, LaTeX, HTML, Markdown, CSV or a frame."""

import html
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from jmcm.reporting.tables.latex import latex_table
from jmcm.reporting.tables.text_table import TextTable, to_csv

_LEAST_WIDTH = 60  # of the notes
_MOST_ON_ONE_LINE = 60  # characters of numbers that leave room on a page for the labels
_SECOND_PART = re.compile(r" (?=\()|(?<= df), ")
_WHOLE_PART = re.compile(r"-?\d+")
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|~$&#]")
_ESTIMATE = re.compile(r"(\S+?)(\**) \((.*)\)")
_RULE = "1px solid currentColor"


class Table:
    """A table for a paper. Made by `table` or `JointResults.table`.

    It prints as text, and shows as HTML in a notebook.
    """

    def __init__(
        self,
        headers: Sequence[str],
        sections: Sequence[TextTable],
        notes: Sequence[str],
    ) -> None:
        self._headers = list(headers)
        self._sections = list(sections)
        self._notes = list(notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return the table as plain text.

        Returns
        -------
        str
        """
        blocks = [
            [
                ["  " * bool(section.title) + _one_line(row[0]), *row[1:]]
                for row in self._padded(section)
            ]
            for section in self._sections
        ]
        header = list(map(_one_line, self._headers))
        rows = [header, *(row for block in blocks for row in block)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            return "   ".join(map(str.ljust, cells, widths)).rstrip()

        width = sum(widths) + 3 * (len(widths) - 1)
        for k, align in enumerate(self._sections[0].aligns):
            header[k] = header[k].center(widths[k]) if align == "d" else header[k]
        lines = ["=" * width, line(header), "-" * width]
        for section, block in zip(self._sections, blocks, strict=True):
            lines += [section.title] if section.title else []
            lines += map(line, block)
        lines.append("=" * width)
        notes = textwrap.wrap(" ".join(self._notes), max(width, _LEAST_WIDTH))
        return "\n".join(lines + notes)

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return the table as LaTeX, which needs the packages booktabs and longtable.

        Parameters
        ----------
        caption : str, optional
            Plain text, in which LaTeX's special characters are escaped.
        label : str, optional
            The key by which the document refers to the table.

        Returns
        -------
        str
        """
        cells = [row[1:] for section in self._sections for row in section.rows]
        width = sum(max(map(len, column)) for column in zip(*cells, strict=True))
        first, *others = (
            _stacked(each) if width > _MOST_ON_ONE_LINE else each
            for each in self._sections
        )
        sections = [replace(first, headers=self._headers), *others]
        notes = [" ".join(self._notes)] if self._notes else []
        return latex_table(sections, notes, caption, label)

    def as_html(self) -> str:
        """Return the table as HTML, with its style inline.

        Returns
        -------
        str
        """
        aligns, span = self._sections[0].aligns, len(self._headers)
        header = "".join(
            f'<th style="text-align:{"center" if align == "d" else "left"};padding:0 0.6em">'
            f"{html.escape(text)}</th>"
            for text, align in zip(self._headers, aligns, strict=True)
        )
        lines = [
            '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">',
            f'<thead style="border-top:{_RULE};border-bottom:{_RULE}">',
            f"<tr>{header}</tr></thead>",
            f'<tbody style="border-bottom:{_RULE}">',
        ]
        for section in self._sections:
            if section.title:
                lines.append(
                    f'<tr><th colspan="{span}" style="text-align:left;padding-top:0.4em">'
                    f"{html.escape(section.title)}</th></tr>"
                )
            for row in self._padded(section):
                lines.append(f"<tr>{''.join(map(_html_cell, row, aligns))}</tr>")
        lines.append("</tbody>")
        if self._notes:
            # A width of 0 keeps the notes from widening the table.
            lines.append(
                f'<tfoot><tr><td colspan="{span}" style="text-align:left;font-size:smaller">'
                '<div style="width:0;min-width:100%">'
                f"{html.escape(' '.join(self._notes))}</div></td></tr></tfoot>"
            )
        return "\n".join([*lines, "</table>"])

    def as_markdown(self) -> str:
        """Return the table as Markdown, with the notes in a paragraph below it.

        Returns
        -------
        str
        """
        aligns = self._sections[0].aligns
        rows = [
            list(map(_to_markdown, self._headers)),
            ["---:" if align == "d" else ":---" for align in aligns],
        ]
        for section in self._sections:
            if section.title:
                rows.append([f"**{section.title}**", *[""] * (len(aligns) - 1)])
            rows += [list(map(_to_markdown, row)) for row in section.rows]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([*lines, "", _to_markdown(" ".join(self._notes))]).rstrip()

    def as_csv(self) -> str:
        """Return the table as CSV, with one number in each cell and the notes at the end.

        Returns
        -------
        str
        """
        frame = self.to_frame()
        columns = {}
        for name, cells in frame.items():
            parts = cells.str.extract(f"^{_ESTIMATE.pattern}$")
            columns[str(name)] = parts[0].fillna(cells)
            inside = parts[2].dropna().str.split(", ", expand=True)
            sides = ["lower", "upper"] if inside.shape[1] == 2 else ["std err"]
            for side, values in zip(sides, inside.values.T, strict=False):
                columns[f"{name} {side}"] = pd.Series(values, inside.index)
            if parts[1].fillna("").any():
                columns[f"{name} stars"] = parts[1]
        split = pd.DataFrame(columns, frame.index).fillna("")
        labels = frame.index.to_frame().to_numpy()
        rows = [
            [*label, *row] for label, row in zip(labels, split.to_numpy(), strict=True)
        ]
        header = [*map(str, frame.index.names), *split.columns]
        return to_csv([header, *rows, *([note] for note in self._notes)])

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text.

        Returns
        -------
        DataFrame
            Indexed by block and row or, with ``layout="rows"``, by the fit's name.
        """
        rows = [(each.title, *row) for each in self._sections for row in each.rows]
        index = pd.Index([row[1] for row in rows], name=self._headers[0] or "row")
        if self._sections[0].title:
            blocks = pd.Index([row[0] for row in rows], name="block")
            index = pd.MultiIndex.from_arrays([blocks, index])
        return pd.DataFrame([row[2:] for row in rows], index, self._headers[1:])

    def _padded(self, section: TextTable) -> list[list[str]]:
        """Indent the numbers of a section, so that each column's decimal points line up."""
        rows = [list(map(_one_line, row)) for row in section.rows]
        for k in [k for k, align in enumerate(section.aligns) if align == "d"]:
            cells = [row[k] for each in self._sections for row in each.rows]
            longest = max(map(_whole_digits, cells))
            for row in rows:
                row[k] = " " * (longest - _whole_digits(row[k])) + row[k]
        return rows


def _stacked(section: TextTable) -> TextTable:
    """Put the standard errors, intervals and tests under their estimates."""
    rows: list[Sequence[str]] = []
    for label, *cells in section.rows:
        parts = [[*_SECOND_PART.split(cell, maxsplit=1), ""] for cell in cells]
        rows.append([label, *(each[0] for each in parts)])
        if any(each[1] for each in parts):
            rows.append(["", *(each[1] for each in parts)])
    return replace(section, rows=rows)


def _whole_digits(cell: str) -> int:
    found = _WHOLE_PART.match(cell)
    return found.end() if found else 0


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _html_cell(padded: str, align: str) -> str:
    text = padded.lstrip()
    indent = 1 + len(padded) - len(text)
    text = html.escape(text.replace("-", "−") if align == "d" else text)
    if align == "d" and text.startswith("−"):
        # The sign hangs into the margin, because it is wider than a digit in most fonts.
        sign = '<span style="display:inline-block;width:0;direction:rtl">−</span>'
        text, indent = sign + text[1:], indent + 1
    wrap = ";white-space:nowrap" if align == "d" else ""
    return f'<td style="text-align:left;padding:0 1ch 0 {indent}ch{wrap}">{text}</td>'


def _to_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _one_line(text))
