"""What a modulated-selection model answers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design import responses
from bayesel.errors import SpecificationError
from bayesel.kernels.modulated import COUNTS
from bayesel.likelihoods.families import FAMILIES
from bayesel.likelihoods.modulated import Modulation, Quantity, draw_seen
from bayesel.models.common.families import read_trials
from bayesel.models.common.regressions import RegressionCore, RowGraph
from bayesel.results.contract import Columns, Drawn, Observed, Uncorrected


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModulatedCore(RegressionCore):
    modulation: Modulation
    seen: NDArray

    def describe(self) -> list[str]:
        how, (first, second) = self.modulation, (formula.text for formula in self.formulas)
        return [
            f"selection: {first!r}, {how.mechanism} mechanism, {'' if how.scaled else 'un'}scaled",
            f"outcome: {second!r}, {how.family} family, {how.link} link, {self.seen.sum():,} rows",
        ]

    @property
    def other_columns(self) -> list[str]:
        return [trials] if isinstance(trials := self.arguments["trials"], str) else []

    def observed(self) -> dict[str, Observed]:
        first, second = (formula.response_name for formula in self.formulas)
        exact = self.seen & (FAMILIES[self.modulation.family].support != COUNTS)
        return {
            "selection": Observed(first, 1.0 * self.seen, False),
            "outcome": Observed(second, self.problem.likelihood.data["y"], exact),
        }

    def quantity(self, kind: str, equation: str, frame: pd.DataFrame) -> RowGraph:
        if kind == "log_odds_ratio" and self.modulation.family != "bernoulli":
            raise SpecificationError("'log_odds_ratio' needs the bernoulli family.")
        trials = read_trials(self.modulation.family, self.arguments["trials"], frame)
        needs, known = ["outcome"] if kind == "population" else ["selection", "outcome"], ~np.isnan(trials)
        return RowGraph(Quantity(self.modulation, kind), needs, {"trials": np.where(known, trials, 1.0)}, known)

    def draw(self, theta: NDArray, rng: np.random.Generator) -> Drawn:
        rows = self.problem.likelihood
        alpha, extra = (np.full(len(rows), np.prod(theta[rows.shared.get(name, [])])) for name in ("alpha", "extra"))
        selection, outcome = rows.index(theta)
        y = draw_seen(self.modulation, selection, outcome, alpha, extra, rows.data["trials"], rng)
        return {"selection": 1.0 * ~np.isnan(y), "outcome": y}

    def write(self, drawn: Drawn) -> Columns:
        written: Columns = {}
        for name, formula in zip(drawn, self.formulas, strict=True):
            written |= responses.write(formula, self.levels.get(name), drawn[name])
        return written

    def uncorrected(self, equation: str | None) -> Uncorrected:
        return Uncorrected(self.regressions.find(equation or "outcome", "equation="), {"alpha": 0.0})
