"""A table of text in each format. Whatever a cell holds stays text."""

import os
import re
import textwrap
from html import escape
from pathlib import Path

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "\n": " "}
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # XML cannot hold these.


class Table:
    """The result of `table`. It prints as text in a terminal, and as HTML in a notebook."""

    def __init__(self, header: list[str], body: list[list[str]], footer: list[list[str]], notes: list[str]) -> None:
        self._sections, self._notes = [[header], body, footer], notes

    def to_text(self) -> str:
        """Aligned plain text."""
        first, *rest = (
            max(map(len, cells)) for cells in zip(*(row for rows in self._sections for row in rows), strict=True)
        )
        rule, lines = "-" * (first + sum(width + 2 for width in rest)), []
        for rows in filter(None, self._sections):
            lines += ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)]).rstrip() for row in rows]
            lines.append(rule)
        return "\n".join(
            [*lines, *(textwrap.fill(note, max(len(rule), 80), subsequent_indent="  ") for note in self._notes)]
        )

    def to_html(self) -> str:
        """An HTML table."""
        notes = "<br>".join(map(escape, self._notes))
        parts = [f'<table>\n<caption style="caption-side: bottom">{notes}</caption>']
        for section, tag, rows in zip(("thead", "tbody", "tfoot"), ("th", "td", "td"), self._sections, strict=True):
            cells = [
                f"<th>{escape(row[0])}</th>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row[1:])
                for row in rows
            ]
            parts += [f"<{section}>", *(f"<tr>{row}</tr>" for row in cells), f"</{section}>"]
        return "\n".join([*parts, "</table>"])

    def to_latex(self) -> str:
        """A ``tabular`` environment that needs no package."""
        count = len(self._sections[0][0])
        lines = [f"\\begin{{tabular}}{{l{'r' * (count - 1)}}}", r"\hline"]
        for rows in filter(None, self._sections):
            lines += [" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in rows]
            lines.append(r"\hline")
        notes = [line.translate(str.maketrans(_LATEX)) for note in self._notes for line in textwrap.wrap(note, 80)]
        stacked = r" \\ ".join(notes)
        lines.append(rf"\multicolumn{{{count}}}{{l}}{{\footnotesize\shortstack[l]{{{stacked}}}}}")
        return "\n".join([*lines, r"\end{tabular}"])

    def _rows(self) -> list[tuple[list[str], bool]]:
        """Each row, and whether a rule follows it."""
        return [([_CONTROL.sub(" ", x) for x in row], row is rows[-1]) for rows in self._sections for row in rows]

    def to_docx(self, path: str | os.PathLike) -> None:
        """Write a Word file.

        Parameters
        ----------
        path : str or path
        """
        import docx
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.oxml import parse_xml
        from docx.oxml.ns import nsdecls
        from docx.shared import Pt

        document = docx.Document()
        grid = document.add_table(0, len(self._sections[0][0]))
        for number, (texts, is_last) in enumerate(self._rows()):
            sides = ["top"] * (number == 0) + ["bottom"] * is_last
            rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
            for place, (cell, text) in enumerate(zip(grid.add_row().cells, texts, strict=True)):
                cell.text = text
                layout = cell.paragraphs[0].paragraph_format
                layout.alignment, layout.space_after = WD_ALIGN_PARAGRAPH.CENTER if place else None, Pt(0)
                borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001
        document.add_paragraph().add_run(_CONTROL.sub(" ", "\n".join(self._notes))).font.size = Pt(9)
        document.save(str(Path(path).expanduser()))

    def to_excel(self, path: str | os.PathLike) -> None:
        """Write an Excel file, in which every cell is text.

        Parameters
        ----------
        path : str or path
        """
        import openpyxl
        from openpyxl.styles import Alignment, Border, Side

        book, notes = openpyxl.Workbook(), [([_CONTROL.sub(" ", note)], False) for note in self._notes]
        for number, (texts, is_last) in enumerate(self._rows() + notes, 1):
            for place, text in enumerate(texts, 1):
                cell = book.active.cell(number, place, text or None)
                cell.data_type, cell.number_format = "s", "@"  # Else a label that starts with = would be a formula.
                cell.alignment = Alignment("right" if place > 1 else "left")
                cell.border = Border(bottom=Side("thin" if is_last else None))
                if len(texts) > 1:
                    column = book.active.column_dimensions[cell.column_letter]
                    column.width = max(column.width, len(text) + 2)
        book.save(Path(path).expanduser())

    __repr__ = to_text
    _repr_html_ = to_html
