"""The questions that an estimate and a posterior answer alike."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesel.design.columns import Data, Label, as_frame
from bayesel.design.fillers import without_fillers
from bayesel.errors import SpecificationError, check_choice, check_fraction, checks_keywords, taking_notes
from bayesel.parallel import threads
from bayesel.results import effects
from bayesel.results.answers import answer
from bayesel.results.averages import Population
from bayesel.results.contract import COLUMNS, KINDS, Core, Request
from bayesel.results.findings import HasFindings, Uncertain
from bayesel.results.io import storage

_MOST_VALUES = 10_000_000  # Held at once: rows times draws.


class Fit[T: Uncertain](HasFindings[T]):
    """Base of `Estimate` and `Posterior`.

    Each answer is a frame with columns ``estimate``, ``std_error``, ``lower`` and ``upper``. An estimate gives them
    by the delta method. A posterior gives the mean, the standard deviation and an equal-tailed interval.
    """

    @property
    def _core(self) -> Core:
        return self._findings.core

    def _groups_to_save(self) -> Mapping[str, xr.Dataset]:
        return {}

    @checks_keywords
    def predict(
        self,
        kind: str,
        data: Data | None = None,
        *,
        equation: str | None = None,
        given: Mapping[str, Label] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict for each row.

        Parameters
        ----------
        kind : str
            "selection": the probability of being selected. "population": the mean outcome had nobody been left
            out. "selected" and "unselected": the mean outcome in each group. "zero_filled": the mean of the outcome
            times the selection indicator. "probabilities": one for each band, level or alternative. "index" and
            "mean": the linear index, and the mean response, of one equation. "log_odds_ratio": between a binary
            outcome and its selection, in a `Modulated` model.
        data : DataFrame, optional
            New rows. By default, those that the model used.
        equation : str, optional
            Which equation, where more than one could be meant.
        given : dict, optional
            Other equations' responses to condition on, for "mean" and "probabilities", such as ``{"union": 1}``.
        level : float
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            A row for each row, NaN where a regressor is missing. For "probabilities", each of the four columns
            holds a column for each level, so that ``result["estimate"]`` is rows by levels.
        """
        core, request = self._core, _request(kind, equation, given, level)
        frame, strict = core.sample.frame if data is None else as_frame(data), data is not None
        with threads(), taking_notes():
            first = core.predictor(request, frame.iloc[:1], False)
            frame, labels = without_fillers(frame, core.sample, first.variables), first.labels
            size = max(1, _MOST_VALUES // (self._findings.evaluations_held * len(labels or [None])))
            parts = [
                answer(
                    self._findings, core.predictor(request, frame.iloc[start : start + size], strict).function, level
                )
                for start in range(0, max(len(frame), 1), size)
            ]
        columns = COLUMNS if labels is None else pd.MultiIndex.from_product([COLUMNS, pd.Index(labels, dtype=object)])
        return pd.DataFrame(np.concatenate(parts, axis=-1).reshape(len(columns), len(frame)).T, frame.index, columns)

    @checks_keywords
    def effects(
        self,
        kind: str,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Label] | None = None,
        by: str | Sequence[str] | None = None,
        data: Data | None = None,
        equation: str | None = None,
        given: Mapping[str, Label] | None = None,
        direct: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average marginal effects on a prediction, through every equation and term that a column enters.

        A number gets the derivative, a 0/1 column the change from 0 to 1, and a factor the change from its base
        level to each other one. Averages use the model's weights, so new data need that column too.

        Parameters
        ----------
        kind, data, equation, given, level
            As for `predict`.
        variables : str or sequence of str, optional
            Columns. By default, all that the prediction depends on.
        at : dict, optional
            Set columns to these values in every row first. A list gives one set of effects for each of its values.
        by : str or sequence of str, optional
            Average within the groups that these columns define.
        direct : bool
            In a recursive system, whether to hold other responses at their values in the data. If not, those that
            the column moves respond, and the effect is the total one.

        Returns
        -------
        pandas.DataFrame
            A row for each variable, within any values of ``at``, groups of ``by`` and levels of the response.
        """
        check_choice("value of direct", direct, (True, False))
        request, population = _request(kind, equation, given, level), Population.of(self._core, data, by)
        with threads(), taking_notes():
            return effects.average_effects(
                self._findings, request, population, variables, {} if at is None else at, direct, level
            )

    @checks_keywords
    def treatment_effects(
        self, treatment: str, outcome: str | Sequence[str] | None = None, *, direct: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """Average effects of a binary treatment on everyone, on the treated, and on the untreated.

        Parameters
        ----------
        treatment : str
            A probit equation's name, or a 0/1 regressor that has no equation. Either may be an expression.
        outcome : str or pair of str, optional
            The equation that has the treatment as a regressor; or the response that two regimes share; or those two
            equations, of which the untreated comes first unless their ``where`` shows otherwise. It can be left out
            where there is only one choice.
        direct : bool
            As for `effects`.
        level : float
            The intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            With rows ATE, ATT and ATU. Each averages the rows' expected effects, given their regressors and
            whether they took the treatment, so the first is the weighted mean of the other two.
        """
        check_fraction("level", level)
        check_choice("value of direct", direct, (True, False))
        with threads(), taking_notes():
            return effects.treatment_effects(self._findings, treatment, outcome, direct, level)

    @checks_keywords
    def error_density(
        self, equation: str | None = None, at: Sequence[float] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The fitted density of one error, in a model that estimates its shape, as `CopulaSieve` does.

        Parameters
        ----------
        equation : str, optional
            By default, the outcome.
        at : sequence of float, optional
            CovarianceOptions, in the response's units. By default, a grid over four standard deviations each way.
        level : float
            The pointwise intervals' coverage.

        Returns
        -------
        pandas.DataFrame
            Indexed by the error.
        """
        check_fraction("level", level)
        *_, shape = self._core.error_shapes(equation).values()
        if at is None:
            errors = shape.scale(self._findings.centre) * np.linspace(-4, 4, 161)
        else:
            errors = np.array(at, dtype=float, ndmin=1)
        found = self._findings.summarise(shape.density(errors), level)
        return pd.DataFrame(found.T, pd.Index(errors, name="error"), COLUMNS)

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file, which `load` reads back. It replaces any old file only once it has been read back.

        The file holds the model's specification, the results, and every row of the columns that the model uses.

        Parameters
        ----------
        path : str or path
        """
        storage.save(self._findings, self._groups_to_save(), path)


def _request(kind: str, equation: str | None, given: Mapping[str, Label] | None, level: float) -> Request:
    if not isinstance(kind, str):
        raise SpecificationError("The first argument is the kind of prediction, such as 'selected'. Data come second.")
    check_choice("kind", kind, KINDS)
    check_fraction("level", level)
    if given is not None and not isinstance(given, Mapping):
        raise SpecificationError(f"given must map responses to values, as in {{'union': 1}}, not {given!r}.")
    if given and kind not in ("mean", "probabilities"):
        raise SpecificationError(f"given= applies to 'mean' and 'probabilities', not to {kind!r}.")
    return Request(kind, equation, dict(given or {}))
