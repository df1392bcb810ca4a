"""Several fits side by side."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from bayesel.errors import SpecificationError, check_count, checks_keywords, suggest
from bayesel.results.coefficients import Coefficients
from bayesel.results.estimate import Estimate
from bayesel.results.findings import findings_of
from bayesel.results.posterior import Posterior

type Result = Coefficients | Posterior

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "\n": " "}
_NOTE = "In parentheses: standard errors, or posterior standard deviations."


class Table:
    """The result of `table`. It prints as text in a terminal, and as HTML in a notebook."""

    def __init__(self, header: list[str], body: list[list[str]], footer: list[list[str]], notes: list[str]) -> None:
        self._sections, self._notes = [[header], body, footer], [_NOTE, *notes]

    def to_text(self) -> str:
        """Aligned plain text."""
        first, *rest = (
            max(map(len, cells)) for cells in zip(*(row for rows in self._sections for row in rows), strict=True)
        )
        rule, lines = "-" * (first + sum(width + 2 for width in rest)), []
        for rows in self._sections:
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
        for rows in self._sections:
            lines += [" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in rows]
            lines.append(r"\hline")
        notes = [line.translate(str.maketrans(_LATEX)) for note in self._notes for line in textwrap.wrap(note, 80)]
        stacked = r" \\ ".join(notes)
        lines.append(rf"\multicolumn{{{count}}}{{l}}{{\footnotesize\shortstack[l]{{{stacked}}}}}")
        return "\n".join([*lines, r"\end{tabular}"])

    __repr__ = to_text
    _repr_html_ = to_html


@checks_keywords
def table(fits: Sequence[Result] | Mapping[str, Result], params: Sequence[str] | None = None, digits: int = 4) -> Table:
    """Put several fits side by side, with their notes below.

    Parameters
    ----------
    fits : sequence or dict
        Estimates, posteriors and two-step estimates. A dict's keys head the columns.
    params : sequence of str, optional
        The parameters or whole variables to show. By default, all but group effects.
    digits : int
        Significant digits.

    Returns
    -------
    Table
        With ``to_text()``, ``to_html()`` and ``to_latex()``. Names are escaped.
    """
    check_count("digits", digits)
    labelled = (
        fits
        if isinstance(fits, Mapping)
        else {f"({k})": fit for k, fit in enumerate(fits if isinstance(fits, Sequence) else [fits], 1)}
    )
    if not labelled or not all(isinstance(fit, Coefficients | Posterior) for fit in labelled.values()):
        raise SpecificationError("table() takes a list or a dict of results of fit(), mle(), map() or two_step().")
    frames = [findings_of(fit).parameters(0.95) for fit in labelled.values()]
    names = list(dict.fromkeys(name for frame in frames for name in frame.index))
    variables = list(dict.fromkeys(name.partition("[")[0] for name in names))
    shown = []
    for wanted in variables if params is None else [params] if isinstance(params, str) else params:
        if not (found := [name for name in names if wanted in (name, name.partition("[")[0])]):
            raise SpecificationError(f"No fit has a parameter {wanted!r}. {suggest(wanted, names + variables)}")
        shown += found

    def cells(frame: pd.DataFrame, name: str) -> tuple[str, str]:
        if name not in frame.index:
            return "", ""
        value, error = frame.loc[name, ["estimate", "std_error"]]
        return f"{value:.{digits}g}", "(fixed)" if error == 0 else f"({error:.{digits}g})" if error > 0 else "(.)"

    body = []
    for name in shown:
        values, errors = zip(*(cells(frame, name) for frame in frames), strict=True)
        body += [[name, *values], ["", *errors]]
    footer = [
        ["Method", *(findings_of(fit).label for fit in labelled.values())],
        ["Standard errors", *(findings_of(fit).spread for fit in labelled.values())],
        ["Rows", *(f"{fit.nobs:,}" for fit in labelled.values())],
        ["Log-likelihood", *(f"{fit.loglik:.2f}" if isinstance(fit, Estimate) else "" for fit in labelled.values())],
    ]
    notes: dict[str, list[str]] = {}
    for label, fit in labelled.items():
        for note in fit.notes:
            notes.setdefault(note, []).append(str(label))
    footnotes = [f"{', '.join(labels)}: {note}" for note, labels in notes.items()]
    return Table(["", *map(str, labelled)], body, [row for row in footer if any(row[1:])], footnotes)
