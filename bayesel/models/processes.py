"""Equations bound to their rows: how each kind of response reveals its latent variables.

Responses travel as float arrays with rows on the last axis: numbers, category codes, or a pair of bounds. NaN marks
a row that the equation does not apply to.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from bayesel.design import responses
from bayesel.design.columns import rows_of
from bayesel.design.matrices import Design, Matrices
from bayesel.design.responses import Levels
from bayesel.design.sample import RowLedger, Sample
from bayesel.errors import DataError, DataWarning, SpecificationError, warn
from bayesel.inference.layout import Block, Layout
from bayesel.inference.priors import JointNormal
from bayesel.models.linear_part import WIDTH, LinearPart
from bayesel.models.priors import Default
from bayesel.results.protocol import Observed


@dataclass(frozen=True)
class Cell:
    """The limits of an equation's latent variables, (variables, rows), and any more data that place them."""

    lower: NDArray
    upper: NDArray
    extra: Mapping[str, NDArray] = field(default_factory=dict)


@dataclass(frozen=True)
class Piece:
    """One way that a response can turn out. A ``value`` of None means the latent variable itself."""

    label: Any
    value: NDArray | float | None
    cell: Cell
    possible: NDArray | bool = True


class Process:
    """One equation on the model's rows. ``used`` adds the rows where only its latent variable is needed."""

    size = 1
    fixed_sigma: float | None = None
    has_intercept = True
    levels: Levels | None = None
    covariance: str | None = None  # Among its own latent variables, if it has several.
    seen: NDArray

    def __init__(self, equation: Any, name: str, first: int, sample: Sample, applies: NDArray, used: NDArray) -> None:
        self.equation, self.name, self.first, self.applies, self.used = equation, name, first, applies, used
        self.formula, self._sample = equation._parsed, sample
        if not applies.any():
            raise DataError(f"Equation {name!r} applies to no row that can be used.")
        responses_seen = self._read(sample.frame.loc[applies, self.response_columns(equation)])
        self.seen = np.full((*responses_seen.shape[:-1], len(applies)), np.nan)
        self.seen[..., applies] = responses_seen
        self.design = Design(self.formula, sample.frame, used, name, self.has_intercept)
        self.cell = self.encode(self.seen, sample.frame)
        self._check()

    @staticmethod
    def response_columns(equation: Any) -> list[str]:
        limits = [
            *getattr(equation, "truncate", ()),
            getattr(equation, "lower", None),
            getattr(equation, "upper", None),
        ]
        return list(dict.fromkeys([*equation._parsed.response_columns, *(x for x in limits if isinstance(x, str))]))

    @classmethod
    def require(cls, equation: Any, ledger: RowLedger, frame: pd.DataFrame, applies: NDArray) -> None:
        """Tell the ledger what the response needs."""
        ledger.look_up(cls.response_columns(equation))
        ledger.require(equation._parsed.response_columns, applies)

    def _read(self, rows: pd.DataFrame) -> NDArray:
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse data that the equation cannot have produced, and warn of data that say too little."""

    def encode(self, values: NDArray, frame: pd.DataFrame) -> Cell:
        raise NotImplementedError

    def unseen(self, frame: pd.DataFrame) -> Cell:
        """The cell of rows that say nothing of this response."""
        far = np.full((self.size, len(frame)), np.inf)
        extra = {
            name: np.broadcast_to(np.array(-1 if values.dtype.kind == "i" else 0.0), (*values.shape[:-1], len(frame)))
            for name, values in self.cell.extra.items()
        }
        return Cell(-far, far, extra)

    def observe(self, latent: NDArray, frame: pd.DataFrame, cuts: NDArray, rng: np.random.Generator) -> NDArray:
        """The response that these latent values give."""
        raise NotImplementedError

    def write(self, values: NDArray) -> dict[str, Any]:
        """Responses as the user's columns."""
        assert self.levels is not None
        return {self.formula.written: self.levels.write(values)}

    def read_value(self, value: Any) -> NDArray:
        """A response that a user names, as in ``given=``."""
        assert self.levels is not None
        return np.array([float(self.levels.code(value, self.name))])

    def states(self, values: NDArray, frame: pd.DataFrame) -> NDArray | None:
        """Codes on which another equation's ``where`` may depend, if the response has any."""
        return values if self.levels else None

    def pieces(self, frame: pd.DataFrame, for_mean: bool) -> list[Piece]:
        assert self.levels is not None
        labels = self.levels.labels
        numeric = all(isinstance(label, int | float) for label in labels)
        return [
            Piece(label, label if numeric else code + 1, self.encode(np.full(len(frame), float(code)), frame))
            for code, label in enumerate(labels)
        ]

    def as_numbers(self, values: NDArray) -> dict[str, NDArray]:
        """Responses as named vectors, for predictive checks."""
        return {self.name: values}

    def observed(self) -> dict[str, Observed]:
        exact, column = (self.cell.lower == self.cell.upper)[0], self.formula.response.name
        return {
            name: Observed(column + name.removeprefix(self.name), x, exact)
            for name, x in self.as_numbers(self.seen).items()
        }

    @property
    def is_truncated(self) -> bool:
        return getattr(self.equation, "truncate", (None, None)) != (None, None)

    def truncation(self, frame: pd.DataFrame) -> Cell | None:
        if not self.is_truncated:
            return None
        lower, upper = self.equation.truncate
        return Cell(responses.limit(lower, frame, -np.inf)[None], responses.limit(upper, frame, np.inf)[None])

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def variables(self) -> list[str]:
        return [self.name]

    @property
    def sigmas(self) -> list[float | None]:
        return [self.fixed_sigma]

    @property
    def presence(self) -> NDArray:
        """Which rows say anything about each latent variable."""
        return self.used[None]

    @property
    def varying_columns(self) -> list[str]:
        """Regressors that are not in the formula."""
        return []

    @property
    def columns(self) -> list[str]:
        return [*self.formula.columns, *self.varying_columns]

    @property
    def other_columns(self) -> list[str]:
        """All else that the equation reads."""
        where = [self.equation.where] if isinstance(self.equation.where, str) else []
        return [*self.response_columns(self.equation), *self.varying_columns, *where]

    def _stand_in(self) -> NDArray:
        """A rough value of the latent variable in each row that the equation applies to."""
        raise NotImplementedError

    def _part(self, stand_in: NDArray, scale: float | None, centre: float | None) -> LinearPart:
        target, weights = np.where(self.applies, stand_in, 0.0), self._sample.weights * self.used
        target[self.used & ~self.applies] = np.average(target, weights=weights * self.applies)
        return LinearPart(
            self.name, self.design.labels, self.design.training, weights, target, scale, not self.has_intercept, centre
        )

    @cached_property
    def part(self) -> LinearPart:
        return self._part(self._stand_in(), self.fixed_sigma, 0.0 if self.fixed_sigma else None)

    def blocks(self) -> list[Block]:
        return [self.part.block]

    def defaults(self, layout: Layout) -> dict[str, Default]:
        return {self.name: self.part.default_prior}

    def matrices(self, layout: Layout, frame: pd.DataFrame | None, strict: bool) -> list[tuple[NDArray, Matrices]]:
        """For each latent variable, its coefficients' positions and their matrices, on new rows or the model's."""
        return [
            (
                layout[self.name][: len(self.design.labels)],
                self.design.training if frame is None else self.design.on(frame, strict),
            )
        ]


class Metric(Process):
    """A response in its own units."""

    def _check(self) -> None:
        rows, (lower, upper) = self._sample.frame, (self.cell.lower[0], self.cell.upper[0])
        if limits := self.truncation(rows):
            floor, ceiling = limits.lower[0], limits.upper[0]
            outside = np.where(
                lower == upper, (lower < floor) | (upper > ceiling), (upper <= floor) | (lower >= ceiling)
            )
            if (outside := self.applies & (outside | (floor >= ceiling))).any():
                raise DataError(
                    f"Response {self.formula.response.name!r} is beyond its truncation point in {rows_of(rows, outside)}. "
                    "Drop those rows, or use bs.Tobit if they were censored rather than left out."
                )
        if not self.part.residual_sd > 1e-10 * np.abs(self.part.target).max():
            raise DataError(
                f"Response {self.formula.response.name!r} is constant or in one band, or its regressors fit it "
                "exactly, so there is no error to model."
            )

    def _stand_in(self) -> NDArray:
        lower, upper = self.cell.lower[0], self.cell.upper[0]
        closed_below, closed_above = np.isfinite(lower), np.isfinite(upper)
        if (closed_below & closed_above)[self.applies].all():
            return (np.nan_to_num(lower) + np.nan_to_num(upper)) / 2
        edges = np.r_[lower[closed_below], upper[closed_above]]
        counts = np.r_[self._sample.weights[closed_below], self._sample.weights[closed_above]]
        if not len(edges) or edges.min() == edges.max():
            raise DataError(f"Response {self.formula.response.name!r} has too few distinct limits to give it a scale.")
        middle = np.average(edges, weights=counts)
        step = np.sqrt(np.average((edges - middle) ** 2, weights=counts))
        low = np.where(closed_below, lower, np.where(closed_above, upper - step, middle))
        return (low + np.where(closed_above, upper, np.where(closed_below, lower + step, middle))) / 2

    def _whole_line(self, frame: pd.DataFrame) -> list[Piece]:
        return [Piece("all", None, self.unseen(frame))]


def _cell(lower: NDArray, upper: NDArray) -> Cell:
    return Cell(np.where(np.isnan(lower), -np.inf, lower)[None], np.where(np.isnan(upper), np.inf, upper)[None])


class Censored(Metric):
    """A Tobit response, or a continuous one, which has no limits."""

    def _read(self, rows: pd.DataFrame) -> NDArray:
        lower, upper = self._limits(rows)
        if (lower >= upper).any():
            raise DataError(
                f"In equation {self.name!r}, lower= is not below upper= in {rows_of(rows, lower >= upper)}."
            )
        return np.clip(responses.numbers(responses.response(self.formula, rows)), lower, upper)

    def _limits(self, frame: pd.DataFrame) -> tuple[NDArray, NDArray]:
        lower, upper = getattr(self.equation, "lower", None), getattr(self.equation, "upper", None)
        return responses.limit(lower, frame, -np.inf), responses.limit(upper, frame, np.inf)

    def encode(self, values: NDArray, frame: pd.DataFrame) -> Cell:
        lower, upper = self._limits(frame)
        below, above = values <= lower, values >= upper
        return _cell(
            np.where(below, -np.inf, np.minimum(values, upper)), np.where(above, np.inf, np.maximum(values, lower))
        )

    def observe(self, latent: NDArray, frame: pd.DataFrame, cuts: NDArray, rng: np.random.Generator) -> NDArray:
        return np.clip(latent[0], *self._limits(frame))

    def write(self, values: NDArray) -> dict[str, Any]:
        return responses.write_numbers(self.formula, values)

    def read_value(self, value: Any) -> NDArray:
        return _number(value, self.name)

    def states(self, values: NDArray, frame: pd.DataFrame) -> NDArray | None:
        if not hasattr(self.equation, "lower"):
            return None
        lower, upper = self._limits(frame)
        return np.where(np.isnan(values), np.nan, 1.0 - (values <= lower) + (values >= upper))

    def pieces(self, frame: pd.DataFrame, for_mean: bool) -> list[Piece]:
        if not hasattr(self.equation, "lower"):
            return self._whole_line(frame) if for_mean else []
        (lower, upper), far = self._limits(frame), np.full(len(frame), np.inf)
        return [
            Piece("below", np.nan_to_num(lower), _cell(-far, lower)),
            Piece("uncensored", None, _cell(lower, upper)),
            Piece("above", np.nan_to_num(upper), _cell(upper, far)),
        ]


def _number(value: Any, name: str) -> NDArray:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise SpecificationError(f"Response {name!r} takes a number, not {value!r}.")
    return np.array([float(value)])


class Banded(Metric):
    """An interval response, which travels as its pair of bounds."""

    @classmethod
    def require(cls, equation: Any, ledger: RowLedger, frame: pd.DataFrame, applies: NDArray) -> None:
        ledger.look_up(cls.response_columns(equation))
        ledger.require_any(equation._parsed.response_columns, applies)

    def _read(self, rows: pd.DataFrame) -> NDArray:
        self.bands = responses.read_bands(self.formula, rows, self.equation.boundaries)
        self.levels = self.bands.levels
        return np.array([self.bands.lower, self.bands.upper])

    def encode(self, values: NDArray, frame: pd.DataFrame) -> Cell:
        return _cell(*values)

    def observe(self, latent: NDArray, frame: pd.DataFrame, cuts: NDArray, rng: np.random.Generator) -> NDArray:
        if (edges := self.bands.edges) is not None:
            inside = (edges[0][:, None] < latent) & (latent <= edges[1][:, None])
            return np.where(inside.any(axis=0), edges[:, inside.argmax(axis=0)], np.nan)
        # With no common bands, a row is asked the same question as some row of the data was.
        asked = rng.integers(len(self.bands.lower), size=len(frame))
        lower, upper, far = self.bands.lower[asked], self.bands.upper[asked], np.full(len(frame), np.inf)
        bounds = np.where(latent <= lower, [-far, lower], np.where(latent > upper, [upper, far], [lower, upper]))
        return np.where((lower == upper) | np.isnan(latent), latent, bounds)

    def states(self, values: NDArray, frame: pd.DataFrame | None = None) -> NDArray | None:
        if self.bands.edges is None:
            return None
        return np.where(np.isnan(values[0]), np.nan, (self.bands.edges[0][:, None] == values[0]).argmax(axis=0))

    def write(self, values: NDArray) -> dict[str, Any]:
        codes = self.states(values)
        return (
            responses.write_pair(self.formula, *values)
            if self.levels is None or codes is None
            else super().write(codes)
        )

    def read_value(self, value: Any) -> NDArray:
        if isinstance(value, pd.Interval | tuple):
            return np.array([value.left, value.right] if isinstance(value, pd.Interval) else value, dtype=float)[
                :, None
            ]
        if self.levels is None or self.bands.edges is None:
            return np.tile(_number(value, self.name), (2, 1))
        return self.bands.edges[:, [self.levels.code(value, self.name)]]

    def pieces(self, frame: pd.DataFrame, for_mean: bool) -> list[Piece]:
        if for_mean or self.bands.edges is None:
            return self._whole_line(frame) if for_mean else []
        labels = self.levels.labels if self.levels else [pd.Interval(*band) for band in self.bands.edges.T]
        cells = [_cell(*np.tile(band[:, None], len(frame))) for band in self.bands.edges.T]
        return [Piece(label, None, cell) for label, cell in zip(labels, cells, strict=True)]

    def as_numbers(self, values: NDArray) -> dict[str, NDArray]:
        if (codes := self.states(values)) is None:
            return {f"{self.name}_lower": values[0], f"{self.name}_upper": values[1]}
        return {self.name: codes + 1}

    def warn_of_gaps(self) -> None:
        edges, truncated = self.bands.edges, np.array([limit is not None for limit in self.equation.truncate])
        if edges is not None and (np.isfinite([edges[0, 0], edges[1, -1]]) & ~truncated).any():
            warn(
                f"The bands of {self.name!r} end at {edges[0, 0]:g} and {edges[1, -1]:g}, so simulated values beyond "
                "those are missing. Make the outer boundaries infinite to keep them.",
                DataWarning,
            )


def normal_scores(codes: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Cut points that give each category its share of a standard normal, and each row's mean between them."""
    known = ~np.isnan(codes)
    codes = np.where(known, codes, 0).astype(int)
    shares = np.bincount(codes, weights * known) / weights[known].sum()
    cuts = special.ndtri(np.cumsum(shares)[:-1])
    density = np.r_[0.0, np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi), 0.0]
    means = -np.diff(density) / shares
    return cuts, (means / (shares @ means**2))[codes]  # Rescaled so that least squares is a first scoring step.


class Binary(Process):
    fixed_sigma = 1.0

    def _read(self, rows: pd.DataFrame) -> NDArray:
        codes, self.levels = responses.read_binary(self.formula, rows)
        return codes

    def _check(self) -> None:
        self.part.warn_of_separation(self.seen == 1, self.seen == 0, repr(self.formula.response.name))

    def _stand_in(self) -> NDArray:
        cuts, scores = normal_scores(self.seen, self._sample.weights)
        return scores - cuts[0]

    def encode(self, values: NDArray, frame: pd.DataFrame) -> Cell:
        return Cell(np.where(values == 1, 0.0, -np.inf)[None], np.where(values == 0, 0.0, np.inf)[None])

    def observe(self, latent: NDArray, frame: pd.DataFrame, cuts: NDArray, rng: np.random.Generator) -> NDArray:
        return np.where(np.isnan(latent[0]), np.nan, latent[0] > 0)


class Ordinal(Process):
    fixed_sigma = 1.0
    has_intercept = False

    def _read(self, rows: pd.DataFrame) -> NDArray:
        codes, self.levels = responses.read_ordered(self.formula, rows)
        return codes

    def _stand_in(self) -> NDArray:
        return normal_scores(self.seen, self._sample.weights)[1]

    @property
    def cuts(self) -> str:
        return f"{self.name}_cut"

    def blocks(self) -> list[Block]:
        start = (
            normal_scores(self.seen, self._sample.weights)[0]
            + self.part.start @ self.part.means
            + self.part.offset_mean
        )
        labels: Sequence[str] = [str(number + 1) for number in range(len(start))]
        return [*super().blocks(), Block(self.cuts, "cuts", {f"{self.cuts}_number": labels}, start)]

    def defaults(self, layout: Layout) -> dict[str, Default]:
        def cuts(positions: NDArray, wanted: NDArray) -> list[JointNormal]:
            own, part = positions[wanted[positions]], self.part
            mean, slopes = np.full(len(own), part.offset_mean), np.tile(part.means, (len(own), 1))
            given, note = layout[self.name][: len(part.labels)], " about the mean index, in order"
            return [JointNormal("", own, mean, WIDTH * np.eye(len(own)), given, slopes, note)]

        return {**super().defaults(layout), self.cuts: cuts}

    def encode(self, values: NDArray, frame: pd.DataFrame) -> Cell:
        far = np.full((1, len(values)), np.inf)
        return Cell(-far, far, {f"level{self.first}": np.nan_to_num(values, nan=-1).astype(int)})

    def observe(self, latent: NDArray, frame: pd.DataFrame, cuts: NDArray, rng: np.random.Generator) -> NDArray:
        return np.where(np.isnan(latent[0]), np.nan, np.searchsorted(cuts, latent[0]))
