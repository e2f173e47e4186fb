"""The forecast of many models at many N. Each N has its own M, counts of types and bound."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lipjax.errors import LipjaxError, LipjaxWarning
from lipjax.meanfield.asymptotics.dominant_paths import Routes
from lipjax.meanfield.asymptotics.forecast import closure
from lipjax.meanfield.asymptotics.forecast.anchors import Anchor
from lipjax.meanfield.asymptotics.forecast.expected_loss import log_gaps
from lipjax.meanfield.asymptotics.forecast.linearisation import choose_knots
from lipjax.meanfield.asymptotics.forecast.systems import stacks, system_of
from lipjax.meanfield.attractors.verdict import STABLE, UNSTABLE, AttractorReport
from lipjax.meanfield.dynamics.field import EDGE
from lipjax.solve import Relaxation, priority_orders, relax

_VERY_MANY = 1e12  # arms, at which a degenerate gap times √N has reached its limit
_HELD = 1e-14  # of all arms: a state with fewer is empty
_MOST_STATES = 200_000  # of all the systems that are held at once
NO_COSTS = "only two actions without costs have one"


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """An approximation of the gap, at one N or at several: see `GapLaw.at`.

    The fields are scalars for one N, and arrays for several. Where the forecast is withheld, the
    numbers are NaN and `reason` says why. `float` and `numpy.asarray` give `gap`.
    """

    n_arms: np.ndarray
    gap: np.ndarray  # 0 where a float64 underflows
    log10_gap: np.ndarray  # however small the gap is. −∞ if no loss can occur
    reason: np.ndarray  # "" where the forecast is given

    def __getitem__(self, place: int | slice) -> "Forecast":
        fields = self.n_arms, self.gap, self.log10_gap, self.reason
        return Forecast(*(field[place] for field in fields))

    def __float__(self) -> float:
        return float(self.gap)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.gap, dtype, copy=copy)

    @property
    def texts(self) -> list[str]:
        """For each N, the gap to three digits, or the reason why it is withheld."""
        pairs = zip(np.ravel(self.log10_gap), np.ravel(self.reason), strict=True)
        return [f"withheld ({reason})" if reason else _text(log10) for log10, reason in pairs]

    def __repr__(self) -> str:
        pairs = zip(np.ravel(self.n_arms), self.texts, strict=True)
        return f"Forecast(approximate: {'; '.join(f'{text} at N = {n:,}' for n, text in pairs)})"


def _text(log10_gap: float) -> str:
    if log10_gap > -300 or log10_gap == -math.inf:
        return f"{10**log10_gap:.3g}"
    mantissa, carried = f"{10 ** (log10_gap % 1):.2e}".split("e")
    return f"{float(mantissa):g}e{math.floor(log10_gap) + int(carried)}"


class _Cell(NamedTuple):
    """One model at one N."""

    place: tuple[int, int]
    own: Anchor
    model: Anchor | None  # if `own` has its states, order and index


def forecasts(
    reports: Sequence[AttractorReport],
    n_arms: Sequence[int],
    relaxations: Sequence[Relaxation] | None = None,
    routes: Sequence[Routes | None] | None = None,
) -> list[Forecast]:
    """A curve for each report's bandit and policy. `relaxations` are those of the bandits.

    Models of one shape are computed together, so one call is far quicker than one for each.
    `routes` are those that each one's law has found, which need no second search.
    """
    logs = np.full((len(reports), len(n_arms)), np.nan)
    reasons = np.full(logs.shape, "", object)
    cells: list[_Cell] = []
    states = 0
    # What overflows or divides by zero ends as NaN, and is withheld.
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=LipjaxWarning),
    ):
        for row, report in enumerate(reports):
            if report.bandit.has_costs:
                reasons[row] = NO_COSTS
                continue
            relaxation = relaxations[row] if relaxations else relax(report.bandit)
            if not (relaxation.flat_index.any() or (report.bandit.at_most and relaxation.subsidy)):
                logs[row] = -np.inf
                continue
            if reason := _without_one_attractor(report):
                reasons[row] = reason
                continue
            model = _model(report, relaxation)
            if (known := routes and routes[row]) and known.direct:
                model.routes = known.found
            for column, size in enumerate(n_arms):
                try:
                    cells.append(_cell((row, column), report, model, size))
                except LipjaxError as error:
                    reasons[row, column] = str(error)
                    continue
                states += len(cells[-1].own.system.shares)
                if states > _MOST_STATES:
                    _compute(cells, reports, logs, reasons)
                    cells, states = [], 0
        _compute(cells, reports, logs, reasons)
        logs[reasons != ""] = np.nan
        gaps = np.exp(logs)
    sizes, logs = np.array(n_arms, np.int64), logs / math.log(10)
    return [Forecast(sizes, *own) for own in zip(gaps, logs, reasons, strict=True)]


def root_law_constant(report: AttractorReport, relaxation: Relaxation) -> float | None:
    """The limit of √N times the forecast, for a degenerate fixed point."""
    if _without_one_attractor(report):
        return None
    model = _model(report, relaxation)
    model.system = model.system._replace(n_arms=_VERY_MANY)
    with np.errstate(all="ignore"):
        (log_gap,), (reason,) = log_gaps(next(stacks([model.system]))[1], [model], [None])
    return None if reason else math.exp(log_gap) * math.sqrt(_VERY_MANY)


def _without_one_attractor(report: AttractorReport) -> str:
    periods = [attractor.period for attractor in report.attractors]
    is_doubtful = report.verdict == "undecided" and (
        report.degenerate or report.spectral_radius >= STABLE
    )
    if periods == [1] and report.verdict != "fails" and not is_doubtful:
        return ""
    if any(period and period > 1 for period in periods) or report.spectral_radius > UNSTABLE:
        return "a cycle: the mean field does not come to rest from every start"
    if periods.count(1) > 1 or report.verdict == "fails":
        return "several attractors: the gap depends on where the noise keeps the arms"
    return "no convergence: the mean field was not shown to settle from every start"


def _model(report: AttractorReport, relaxation: Relaxation) -> Anchor:
    point = report.attractors[0].points[0] if report.fixed_point is None else report.fixed_point
    order = priority_orders.order_of(report.policy, relaxation)
    return Anchor(report.bandit, report.policy, system_of(relaxation, order, point, np.inf), None)


def _cell(place: tuple[int, int], report: AttractorReport, model: Anchor, n_arms: int) -> _Cell:
    """With the model's own index if that may still hold, which `_keeps_its_index` then checks."""
    bandit, rule = report.bandit, report.policy.order
    budget = bandit.n_active(n_arms) / n_arms
    by_index = rule is priority_orders.lagrangian or isinstance(rule, priority_orders.BanditRule)
    shares = model.system.shares
    if len(bandit.arms) > 1:
        counts = bandit.type_counts(n_arms)[bandit.type_of]
        shares = counts[counts > 0] / n_arms
        by_index &= np.array_equal(counts > 0, bandit.shares[bandit.type_of] > 0)
    if by_index:
        system = model.system.resized(n_arms, budget, shares)
        return _Cell(place, Anchor(bandit, report.policy, system, n_arms), model)
    return _Cell(place, _solved_anew(report, n_arms), None)


def _solved_anew(report: AttractorReport, n_arms: int) -> Anchor:
    relaxation = relax(report.bandit.at_size(n_arms))
    order = priority_orders.order_of(report.policy, relaxation)
    start = relaxation.flat_occupation.sum(axis=1)
    if not report.reaches_bound:
        start = report.attractors[0].points[0]
    return Anchor(report.bandit, report.policy, system_of(relaxation, order, start, n_arms), n_arms)


def _keeps_its_index(cells: list[_Cell]) -> list[_Cell | None]:
    """Each cell from its own fixed point, or None if its relaxation may have another subsidy.

    The subsidy stands if the fixed point loses nothing by it, and lies inside its piece.
    """
    checked: list[_Cell | None] = list(cells)
    rounded = [
        k for k, cell in enumerate(cells) if cell.model and _is_rounded(cell.own, cell.model)
    ]
    for places, stack in stacks([cells[k].own.system for k in rounded]):
        mean, found = closure.fixed_points(stack, choose_knots(stack, stack.start))
        level = stack.split_level(mean)[:, None]
        inside = np.abs(stack.cuts(mean) - stack.budget[:, None]).min(axis=1) > EDGE
        slots_left = level[:, 0] == stack.n_eligible
        acts = stack.levels <= level - slots_left[:, None]
        loses = (acts & (stack.gamma < 0)) | ((stack.levels >= level) & (stack.gamma > 0))
        keeps = found & inside & ~(loses & (mean > _HELD)).any(axis=1)
        keeps &= ~slots_left | (stack.slot_loss == 0)
        for place, mu, kept in zip(places, mean, keeps, strict=True):
            cell = cells[rounded[place]]
            own = replace(cell.own, system=cell.own.system._replace(start=mu))
            checked[rounded[place]] = cell._replace(own=own) if kept else None
    return checked


def _is_rounded(own: Anchor, model: Anchor) -> bool:
    same = np.array_equal(own.system.shares, model.system.shares)
    return not same or own.system.budget != model.system.budget


def _compute(
    cells: list[_Cell], reports: Sequence[AttractorReport], logs: np.ndarray, reasons: np.ndarray
) -> None:
    """Fill in the cells' places."""
    ready = []
    for cell, checked in zip(cells, _keeps_its_index(cells), strict=True):
        try:
            report, n_arms = reports[cell.place[0]], int(cell.own.system.n_arms)
            ready.append(checked or _Cell(cell.place, _solved_anew(report, n_arms), None))
        except LipjaxError as error:
            reasons[cell.place] = str(error)
    for members, stack in stacks([cell.own.system for cell in ready]):
        places, own, models = zip(*(ready[k] for k in members), strict=True)
        where = tuple(np.transpose(places))
        logs[where], reasons[where] = log_gaps(stack, own, models)
