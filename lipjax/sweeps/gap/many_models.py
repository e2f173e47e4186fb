"""One policy's verdicts, laws and forecasts on the many models of a survey's cell."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, LipjaxWarning
from lipjax.meanfield.asymptotics import generic_models
from lipjax.meanfield.asymptotics.forecast.curve import forecasts
from lipjax.meanfield.asymptotics.law import GapLaw, law_of
from lipjax.meanfield.attractors.verdict import AttractorReport
from lipjax.policies import Policy
from lipjax.solve import Relaxation, priority_orders, relax
from lipjax.sweeps.gap import forecasting
from lipjax.sweeps.gap.mean_field_limit import law_values, verdict_of
from lipjax.sweeps.gap.measurement import Values
from lipjax.sweeps.gap.side_by_side import failure
from lipjax.sweeps.records import relaxation_notes


class MeanFields:
    """Models are numbered by their place. Generic ones are done together, and the rest singly.

    A model that fails costs the others nothing.
    """

    def __init__(self, bandits: Sequence[Bandit], policy: Policy, seed: int) -> None:
        self._bandits, self._policy, self._seed = bandits, policy, seed
        self._reports: dict[int, AttractorReport] = {}

    @cached_property
    def _generic(self) -> dict[int, Relaxation]:
        solved = generic_models.relaxations(self._bandits)
        return {place: own for place, own in enumerate(solved) if own}

    @cached_property
    def _proved(self) -> dict[int, AttractorReport]:
        if self._policy.order is not priority_orders.lagrangian:
            return {}
        reports = generic_models.verdicts(list(self._generic.values()))
        return {place: own for place, own in zip(self._generic, reports, strict=True) if own}

    @cached_property
    def _laws(self) -> dict[int, GapLaw]:
        found = generic_models.laws([self._generic[place] for place in self._proved])
        return {
            place: GapLaw("exponential", "", "proved", own.rate, own.prefactor, 1 / own.rate)
            for place, own in zip(self._proved, found, strict=True)
            if own
        }

    def _report(self, place: int) -> AttractorReport:
        if place not in self._reports:
            bandit = self._bandits[place]
            report = self._proved.get(place) or verdict_of(bandit, self._policy, self._seed)
            self._reports[place] = report
        return self._reports[place]

    def limit(self, place: int) -> Values:
        """A model's verdict and law."""
        with warnings.catch_warnings(action="ignore", category=LipjaxWarning):
            report = self._report(place)
            law = self._laws.get(place) or law_of(report)
        values: Values = {"verdict": report.verdict, "spectral_radius": report.spectral_radius}
        return values | law_values(law)

    def forecasts(self, sizes: Sequence[int]) -> list[list[Values]]:
        """[model][N]: the fields of the forecast, or else the model's failure."""
        found: dict[int, list[Values]] = {}
        decided: dict[int, tuple[AttractorReport, Relaxation]] = {}
        with warnings.catch_warnings(action="ignore", category=LipjaxWarning):
            for place, bandit in enumerate(self._bandits):
                try:
                    decided[place] = self._report(place), self._generic.get(place) or relax(bandit)
                except Exception as error:
                    found[place] = [failure(error)] * len(sizes)
        reports = [report for report, _ in decided.values()]
        curves = forecasts(reports, sizes, [relaxation for _, relaxation in decided.values()])
        found.update(zip(decided, map(forecasting.fields, curves), strict=True))
        return [found[place] for place in range(len(self._bandits))]

    def bounds(self, n_arms: int) -> list[Values]:
        """[model]: `n_active`, the `bound` of so many whole arms and its `note`, or a failure."""
        n_active: dict[int, int] = {}
        for place in self._generic:
            with suppress(LipjaxError):  # it is raised again below
                n_active[place] = self._bandits[place].n_active(n_arms)
        solved: dict[int, Relaxation | None] = {place: self._generic[place] for place in n_active}
        rounded = {
            place: self._bandits[place].replace(budget=count / n_arms)
            for place, count in n_active.items()
            if count / n_arms != self._bandits[place].budget
        }
        solved.update(zip(rounded, generic_models.relaxations([*rounded.values()]), strict=True))
        return [
            {"n_active": n_active[place], "bound": relaxation.bound, "note": ""}
            if (relaxation := solved.get(place))
            else _bound_alone(bandit, n_arms)
            for place, bandit in enumerate(self._bandits)
        ]


def _bound_alone(bandit: Bandit, n_arms: int) -> Values:
    try:
        sized = bandit.at_size(n_arms)
        note = ". ".join(relaxation_notes(sized))
        with warnings.catch_warnings(action="ignore", category=LipjaxWarning):
            return {"n_active": bandit.n_active(n_arms), "bound": relax(sized).bound, "note": note}
    except Exception as error:
        return failure(error)
