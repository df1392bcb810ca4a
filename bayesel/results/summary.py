"""A table of results that prints whole, under its title, in a terminal and in a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd

_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "z": "{:.2f}", "pvalue": "{:.3f}"}


class Summary(pd.DataFrame):
    """A data frame with a heading above it and any notes below. Anything derived from it is a plain frame."""

    _metadata = ["heading", "notes"]  # noqa: RUF012

    @classmethod
    def of(cls, table: pd.DataFrame, heading: Sequence[str], notes: Sequence[str]) -> "Summary":
        summary = cls(table)
        summary.heading, summary.notes = list(heading), list(notes)
        return summary

    def _options(self) -> dict[str, Any]:
        return {"formatters": {name: _FORMATS.get(name, "{:.5g}").format for name in self.columns}, "na_rep": "."}

    def __repr__(self) -> str:
        notes = [
            textwrap.fill(f"Note: {note}", 120, subsequent_indent="  ", break_on_hyphens=False) for note in self.notes
        ]
        return "\n".join([*self.heading, "", self.to_string(**self._options()), *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        title, *rest = map(escape, self.heading)
        notes = "".join(f"\n<p>Note: {escape(note)}</p>" for note in self.notes)
        return f"<p>{'<br>'.join([f'<b>{title}</b>', *rest])}</p>\n{self.to_html(**self._options())}{notes}"
