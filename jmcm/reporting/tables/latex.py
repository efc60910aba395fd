"""Tables in LaTeX that fit a page's width, break across pages and need booktabs and longtable.

Widths are estimated here, in ems, because LaTeX's own tools for fitting a table are in other
packages. The size of the type is therefore stated in points, whatever the document's is.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

from jmcm.reporting.tables.latex_text import (
    MINUS,
    text_width,
    to_latex,
    with_minus_signs,
)
from jmcm.reporting.tables.text_table import TextTable

_PAGE_WIDTH = 469.0  # 6.5 inches, in points
_LEAST_WIDTH_WITH_TEXT = (
    300.0  # so that notes and captions are not set in a narrow strip
)
_EM_OF_SIZE = {10: 10.0, 9: 9.25, 8: 8.5}  # in points: small type is relatively wider
_LEAST_GAP, _USUAL_GAP = 1.0, 2.0
_WRAPPED_WIDTH = 11.0  # text is not wrapped to less than this
_MOST_TIED_ROWS = 20  # a table of so many rows is not broken across pages
_MOST_TIED_NOTES = 6  # so many notes stay on the page of the last row
_NUMBER = re.compile(rf"[(\[<>]?[{MINUS}+]?\.?\d[\d.,e{MINUS}+ ()\[\]*%]*")
_BEFORE_POINT = re.compile(r"\D*?(?=\.\d)|\D*\d+(?:,\d{3})*")
_KEY = re.compile(r"[A-Za-z0-9:._/+-]+")


def latex_table(
    sections: Sequence[TextTable],
    notes: Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
) -> str:
    """Write one table, with its notes below.

    Sections with the same `aligns` are blocks under the first one's headers, and their titles
    are subheadings. Otherwise they are stacked, as by `latex_stack`.
    """
    if len({section.aligns for section in sections}) != 1:
        return latex_stack(sections, notes, caption, label)
    first = sections[0]
    return _write([_Grid(first.aligns, first.headers, sections)], notes, caption, label)


def latex_stack(
    sections: Sequence[TextTable],
    notes: Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
) -> str:
    """Write sections one below another at one width, each with its own title and headers."""
    grids = [
        _Grid(each.aligns, each.headers, [replace(each, title="")], each.title)
        for each in sections
        if each.aligns
    ]
    return _write(grids or [_Grid("l", (), ())], notes, caption, label)


@dataclass(frozen=True)
class _Grid:
    """Blocks of rows that share their columns: one longtable."""

    aligns: str
    headers: Sequence[str]
    blocks: Sequence[TextTable]
    title: str = ""

    @cached_property
    def columns(self) -> list["_Column"]:
        rows = [row for block in self.blocks for row in block.rows]
        return [
            _Column(
                align, self.headers[k] if self.headers else "", [r[k] for r in rows]
            )
            for k, align in enumerate(self.aligns)
        ]

    @property
    def least_width(self) -> float:
        return sum(c.least_width + _LEAST_GAP for c in self.columns) - _LEAST_GAP

    @property
    def usual_width(self) -> float:
        return sum(c.full_width + _USUAL_GAP for c in self.columns) - _USUAL_GAP

    def panels(self, room: float) -> list["_Grid"]:
        """Split the columns among panels that fit, each of which repeats the labels."""
        if self.least_width <= room:
            return [self]
        widths = [column.least_width + _LEAST_GAP for column in self.columns]
        labels = list(takewhile(lambda k: self.aligns[k] == "l", range(len(widths))))
        while sum(widths[k] for k in labels) > room / 2:
            labels.pop()
        panels = [[*labels]]
        for k in range(len(labels), len(widths)):
            if sum(widths[j] for j in [*panels[-1], k]) - _LEAST_GAP > room:
                panels.append([*labels])
            panels[-1].append(k)
        return [self._only(places) for places in panels]

    def _only(self, places: list[int]) -> "_Grid":
        def pick(cells: Sequence[str]) -> list[str]:
            return [cells[k] for k in places] if cells else []

        aligns = "".join(pick(self.aligns))
        blocks = [
            TextTable(list(map(pick, block.rows)), aligns, title=block.title)
            for block in self.blocks
        ]
        return _Grid(aligns, pick(self.headers), blocks, self.title)

    def widths(self, room: float) -> list[float]:
        """Share out the spare room so that first the cells, then the headers, need not wrap."""
        widths = [column.least_width for column in self.columns]
        spare = max(room - self.least_width, 0)
        for wanted in (
            [column.cell_width for column in self.columns],
            [column.full_width for column in self.columns],
        ):
            needs = [max(a - b, 0) for a, b in zip(wanted, widths, strict=True)]
            for done, k in enumerate(sorted(range(len(needs)), key=needs.__getitem__)):
                share = min(needs[k], spare / (len(needs) - done))
                widths[k] += share
                spare -= share
        return widths


@dataclass(frozen=True)
class _Column:
    """The cells of a column, which know how wide they are and how to align."""

    align: str
    header: str
    cells: Sequence[str]

    def _halves(self, cell: str) -> tuple[Counter[str], Counter[str]] | None:
        """Count the characters on each side of a number's point. Digits are equally wide."""
        shape = re.sub(r"\d", "0", with_minus_signs(cell))
        start = _BEFORE_POINT.match(shape)
        if self.align != "d" or start is None or not _NUMBER.fullmatch(shape):
            return None
        return Counter(start[0]), Counter(shape[start.end() :])

    @cached_property
    def _outline(self) -> tuple[Counter[str], Counter[str]]:
        """The characters to which every number is padded, before and after its point."""
        before, after = Counter[str](), Counter[str]()
        for own_before, own_after in filter(None, map(self._halves, self.cells)):
            before |= own_before
            after |= own_after
        return before, after

    @cached_property
    def _number_width(self) -> float:
        return sum(text_width("".join(half.elements())) for half in self._outline)

    @cached_property
    def cell_width(self) -> float:
        return max([self._number_width, *map(text_width, self.cells)])

    @property
    def full_width(self) -> float:
        return max(self.cell_width, text_width(self.header))

    @cached_property
    def least_width(self) -> float:
        texts = [*self.header.split(), *self.cells]
        widest = max(map(text_width, texts), default=0)
        return max(self._number_width, min(widest, _WRAPPED_WIDTH))

    def write(self, cell: str, width: float, is_header: bool = False) -> str:
        if not is_header and (halves := self._halves(cell)):
            before, after = (
                _phantom(whole - own)
                for whole, own in zip(self._outline, halves, strict=True)
            )
            return before + to_latex(cell) + after
        if text_width(cell) <= width + 1e-6:
            return to_latex(cell)
        shape = {"l": "raggedright", "r": "raggedleft", "d": "centering"}[self.align]
        return (
            rf"\parbox[{'b' if is_header else 't'}]{{{width:.2f}em}}"
            rf"{{\{shape}\strut {to_latex(cell, width)}\strut}}"
        )


def _phantom(characters: Counter[str]) -> str:
    text = "".join(to_latex(char) or "~" for char in characters.elements())
    return rf"\hphantom{{{text}}}" if text else ""


def _write(
    grids: Sequence[_Grid], notes: Sequence[str], caption: str | None, label: str | None
) -> str:
    heading = _caption(caption, label)
    least = max(grid.least_width for grid in grids)
    size = next(
        (size for size, em in _EM_OF_SIZE.items() if least * em <= _PAGE_WIDTH),
        min(_EM_OF_SIZE),
    )
    em = _EM_OF_SIZE[size]
    grids = [panel for grid in grids for panel in grid.panels(_PAGE_WIDTH / em)]
    titles = [grid.title for grid in grids]
    titles += [block.title for grid in grids for block in grid.blocks]
    wanted = max(
        *(grid.usual_width * em for grid in grids),
        *(text_width(title) * em * 1.2 for title in titles),  # bold type is wider
        _LEAST_WIDTH_WITH_TEXT * bool(notes or caption),
    )
    width = min(wanted, _PAGE_WIDTH)
    lines = [
        r"\par\addvspace{\bigskipamount}\begingroup",
        rf"\linespread{{1}}\fontsize{{{size}}}{{{size + 2}}}\selectfont",
        rf"\setlength{{\tabcolsep}}{{{_LEAST_GAP * 0.4:g}em}}",
        rf"\setlength{{\LTcapwidth}}{{{width:.0f}pt}}",
        r"\setlength{\LTleft}{\dimexpr(\linewidth-\LTcapwidth)/2\relax}",
        r"\setlength{\LTright}{\LTleft}\setlength{\LTpre}{0pt}\setlength{\LTpost}{0pt}",
    ]
    for place, grid in enumerate(grids):
        is_first, is_last = place == 0, place == len(grids) - 1
        lines += _longtable(
            grid, width / em, heading * is_first, is_first, notes if is_last else None
        )
    return "\n".join([*lines, r"\endgroup\addvspace{\bigskipamount}"])


def _caption(caption: str | None, label: str | None) -> str:
    for name, value in {"caption": caption, "label": label}.items():
        if value is not None and not isinstance(value, str):
            raise TypeError(f"{name} must be a string, not {type(value).__name__}.")
    if label is not None and not _KEY.fullmatch(label):
        raise ValueError(
            f"label={label!r} is not a LaTeX key. Use letters, digits and any of "
            ": . _ / + -, as in 'tab:fit'."
        )
    if caption is None and label is None:
        return ""
    text = to_latex(caption or "", _LEAST_WIDTH_WITH_TEXT / 20)
    return rf"\caption{{{text}}}" + (rf"\label{{{label}}}" if label else "") + r" \\"


def _longtable(
    grid: _Grid, room: float, caption: str, is_first: bool, notes: Sequence[str] | None
) -> Iterator[str]:
    """Write a grid that is `room` ems wide. Only the last of a table has `notes`."""
    widths = grid.widths(room)

    def line(cells: Sequence[str], is_header: bool = False) -> str:
        return " & ".join(
            column.write(cell, width, is_header)
            for column, cell, width in zip(grid.columns, cells, widths, strict=True)
        )

    def across(text: str, style: str) -> str:
        # The box has no width, or the last column would be widened to hold it.
        return (
            rf"\multicolumn{{{len(widths)}}}{{@{{}}l}}{{\makebox[0pt][l]{{"
            rf"\parbox[t]{{\LTcapwidth}}{{\raggedright{style}\strut "
            rf"{to_latex(text, room / 1.2)}\strut}}}}}}"
        )

    head = [across(grid.title, r"\bfseries") + r" \\*"] * bool(grid.title)
    if any(grid.headers):
        head.append(line(grid.headers, is_header=True) + r" \\*")
    head += [r"\midrule"] * bool(head)
    # Labels that stand side by side stay together, and the spare width goes to the numbers.
    start = max(len(grid.aligns) - len(grid.aligns.lstrip("l")) - 1, 0)
    aligns = grid.aligns.replace("d", "c")
    stretch = r"@{\extracolsep{\fill}\hspace{\tabcolsep}}"
    columns = aligns[: start + 1] + stretch + aligns[start + 1 :]
    # The last column is empty if the table is all text, and then takes the spare width.
    yield rf"\begin{{longtable}}{{@{{}}{columns}{'l' * (start + 1 == len(aligns))}@{{}}}}"
    yield from [caption] * bool(caption)
    yield from [r"\toprule" if is_first else r"\midrule", *head, r"\endfirsthead"]
    yield from [r"\toprule", *head, r"\endhead"]
    is_short = sum(len(block.rows) for block in grid.blocks) <= _MOST_TIED_ROWS
    for place, block in enumerate(grid.blocks):
        yield from [r"\addlinespace"] * bool(place)
        if block.title:
            yield across(block.title, r"\itshape") + r" \\*"
        for k, row in enumerate(block.rows, start=1):
            if k < len(block.rows):
                # A row without a label, such as one of standard errors, belongs to the last.
                is_tied = is_short or (bool(row[0]) and not block.rows[k][0])
            else:
                is_tied = bool(notes) if place == len(grid.blocks) - 1 else is_short
            yield line(row) + r" \\" + "*" * is_tied
    if notes is not None:
        # The page may not break between the last row, the rule and the first note.
        yield r"\noalign{\nobreak}\bottomrule\noalign{\unskip\nobreak\vskip 2pt}"
        for k, note in enumerate(notes, start=1):
            is_tied = k < min(len(notes), _MOST_TIED_NOTES)
            yield across(note, r"\fontsize{8}{10}\selectfont") + r" \\" + "*" * is_tied
    yield r"\end{longtable}"
    if not caption:
        yield r"\addtocounter{table}{-1}"  # a longtable takes a number even without a caption
