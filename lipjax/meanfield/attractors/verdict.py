"""The Global Attractor Hypothesis: does μ → μP(μ) converge to one point from every start?"""

import html
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lipjax.bandit import Bandit, require_long_run
from lipjax.engines import losses
from lipjax.errors import checked_integer
from lipjax.meanfield.attractors import contraction, cycles, lyapunov, orbits
from lipjax.meanfield.dynamics import convergence, extrapolation, kernel, stability
from lipjax.meanfield.dynamics.allocation_field import AllocationField
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies import Policy, get
from lipjax.solve import Relaxation, relax
from lipjax.solve.priority_orders import order_of
from lipjax.solve.relaxation import check_bandit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

VERDICTS = ("proved", "supported", "undecided", "fails")
STARTS = 2000
SCAN = tuple(step / 50 for step in range(1, 50))
UNSTABLE = 1 + 1e-6  # a larger spectral radius is above 1 beyond its rounding
STABLE = 1 - 1e-9  # and a smaller one is below
_CREEPING = 1e-6  # a mode this near to 1 can make a point that drifts pass for a fixed one
_SHORTFALL = 1e-9  # of the rewards' size at the optimum, or their range: a smaller one is none
_ROUNDING = 1e-13  # of the rewards' size at the optimum


class Attractor(NamedTuple):
    """Where some starts end. Points run over flat states and sum to 1."""

    period: int | None  # 1 for a fixed point; None for starts that settled on nothing confirmed
    reward: float  # averaged along it
    share: float  # of the starts tried
    points: np.ndarray  # [period, flat state], or a stretch of the orbit
    start: np.ndarray  # one that leads there


@dataclass(frozen=True, eq=False, repr=False)
class AttractorReport:
    """The verdict, with its evidence.

    `reaches_bound` is True if the limit from every start earns the bound, False if some start's
    does not, and None if that is not known. `fixed_point`, over flat states, is μ* for LIP.
    """

    bandit: Bandit
    policy: Policy
    verdict: str  # one of `VERDICTS`
    evidence: str
    bound: float
    reaches_bound: bool | None
    fixed_point: np.ndarray | None
    spectral_radius: float
    degenerate: bool
    attractors: tuple[Attractor, ...]

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each attractor."""
        import pandas as pd

        rows = [(a.period, a.reward, self.bound - a.reward, a.share) for a in self.attractors]
        frame = pd.DataFrame(rows, columns=["period", "reward", "gap", "share"])
        frame.loc[frame.gap.abs() < _ROUNDING * abs(self.bound), "gap"] = 0.0
        return frame

    def __repr__(self) -> str:
        return f"AttractorReport({self.verdict}: {self.evidence})"

    def _repr_html_(self) -> str:
        headline = f"<p><b>{self.verdict}</b>: {html.escape(self.evidence)}</p>"
        return headline + self.to_dataframe().to_html(index=False)


def verdict_memory(size: int) -> int:
    """Bytes for the verdict on so many flat states."""
    return 8 * size * (3 * min(size, 1200) + 8 * max(min(STARTS, STARTS * 250 // size), 8))


def field_of(relaxation: Relaxation, policy: Policy) -> Field:
    if relaxation.bandit.has_costs:
        return AllocationField(relaxation.bandit, kernel.divisible(policy, relaxation))
    return Field(relaxation.bandit, order_of(policy, relaxation, "the mean-field map"))


def check_attractor(
    bandit: Bandit, policy: str | Policy = "lip", *, seed: int = 0, starts: int = STARTS
) -> AttractorReport:
    """Decide the hypothesis for a priority policy.

    - `proved`: a certificate holds for every start.
    - `fails`: the fixed point is unstable, or a second one or a cycle was solved for.
    - `supported`: the fixed point is stable, and every start tried converged to it.
    - `undecided`: none of these.

    Without a proof, `starts` random points are tried, and vertices of the simplex. Models with
    more than 250 states in all get fewer in proportion. With costs, no proof is tried.
    """
    seed, starts = checked_integer("seed", seed, 0), checked_integer("starts", starts, 1, 10**7)
    require_long_run(check_bandit(bandit), "the attractor")
    relaxation, policy = relax(bandit), get(policy)
    field = field_of(relaxation, policy)
    fixed = _fixed_point(field, relaxation)
    radius = np.nan if fixed is None else stability.spectral_radius(field, fixed)
    if fixed is not None and radius < 1 and (proof := contraction.prove(field, fixed)):
        verdict, evidence = "proved", f"{proof[0].upper()}{proof[1:]}, so all orbits merge."
        attractors = [_attractor(field, relaxation, fixed[None], 1, 1.0, fixed)]
    else:
        count = max(min(starts, starts * 250 // field.size), min(starts, 8))
        points = orbits.starting_points(field, count, seed)
        survey = orbits.survey(field, points, fixed, radius)
        if not radius > UNSTABLE:
            survey = orbits.with_slow_ends(field, survey)
        if fixed is None:
            fixed = next((cycle[0] for cycle in survey.cycles if len(cycle) == 1), None)
            radius = np.nan if fixed is None else stability.spectral_radius(field, fixed)
        verdict, evidence = _judge(field, fixed, radius, survey)
        attractors = _attractors(field, relaxation, survey)
    report = AttractorReport(
        bandit,
        policy,
        verdict,
        evidence,
        relaxation.bound,
        None,
        None if fixed is None else field.expand(fixed),
        radius,
        fixed is not None and len(field.touching(fixed)) > 1,
        tuple(attractors),
    )
    return replace(report, reaches_bound=_reaches_bound(report, field, relaxation))


def _fixed_point(field: Field, relaxation: Relaxation) -> np.ndarray | None:
    """A point whose flows balance to rounding may still leak, and then its end is taken."""
    fixed = stability.fixed_point(field, relaxation.flat_occupation.sum(axis=1)[field.kept])
    if fixed is None or not abs(stability.spectral_radius(field, fixed) - 1) < _CREEPING:
        return fixed
    if np.abs(field.step(fixed) - fixed).sum() < cycles.ROUNDING:
        return fixed
    end = extrapolation.end_of(field, fixed)
    moved = np.abs(end - fixed).sum() > extrapolation.AT_REST
    return end if moved and np.abs(field.step(end) - end).sum() < cycles.ROUNDING else fixed


def _judge(
    field: Field, fixed: np.ndarray | None, radius: float, survey: orbits.OrbitEnds
) -> tuple[str, str]:
    tried, reasons = f"{len(survey.starts):,} starts", []
    converged = len(survey.cycles) == 1 and bool((survey.fates == 0).all())
    levels = range(0) if fixed is None else field.touching(fixed)
    if len(levels) == 1 and radius > UNSTABLE and not converged:
        reasons.append(f"The fixed point is unstable (spectral radius {radius:.5g}).")
    periods = sorted({len(cycle) for cycle in survey.cycles} - {1})
    if periods:
        reasons.append(f"There is a cycle of period {' and of period '.join(map(str, periods))}.")
    points = [cycle[0] for cycle in survey.cycles if len(cycle) == 1]
    if len(points) > 1:
        # All but the first were solved for. It counts only if it too is sharply determined.
        first = cycles.confirm(field, points[0], 1, exists=True)
        sharp = first is not None and np.abs(first[0] - points[0]).sum() < cycles.SAME
        count = len(points) if sharp else len(points) - 1
        if count > 1:
            reasons.append(f"The map has at least {count} fixed points.")
    if reasons:
        return "fails", " ".join(reasons) + f" The shares are of {tried}."
    if not converged or fixed is None:
        unsettled = np.count_nonzero(survey.fates != 0)
        return "undecided", (
            f"After {survey.arrivals.max():,} steps, {unsettled:,} of {tried} had not reached the "
            f"fixed point, and no cycle or second fixed point could be confirmed."
        )
    if survey.slow:
        tried += f" ({survey.slow:,} of them so slowly that only a sample was followed to the end)"
    if radius < STABLE and (len(levels) == 1 or contraction.contracts(field, levels)):
        return "supported", (
            f"The fixed point is stable (spectral radius {radius:.5g}) and all {tried} converged "
            f"to it, but no certificate for every start was found."
        )
    where = "where several pieces of the map meet" if len(levels) > 1 else f"of radius {radius:.5g}"
    if lyapunov.deviations_die_out(field, fixed):
        return "supported", (
            f"All {tried} converged to a point {where}. So did small deviations from it, without "
            f"first going far, but no certificate for every start was found."
        )
    return "undecided", (
        f"All {tried} converged, but to a point {where}, not shown to be stable: a small "
        f"deviation from it lasts, or first goes far, and noise would keep making new ones."
    )


def _attractor(
    field: Field,
    relaxation: Relaxation,
    points: np.ndarray,
    period: int | None,
    share: float,
    start: np.ndarray,
) -> Attractor:
    if period:
        reward = float(np.mean([field.reward(point) for point in points]))
    else:
        reward = relaxation.bound - convergence.gap_along(field, relaxation, points)
    return Attractor(period, reward, share, field.expand(points), field.expand(start))


def _attractors(field: Field, relaxation: Relaxation, survey: orbits.OrbitEnds) -> list[Attractor]:
    found = []
    for fate in np.unique(survey.fates):
        reached = survey.fates == fate
        # The quickest start is the witness: a long, chaotic approach could not be replayed.
        first, share = np.where(reached, survey.arrivals, np.inf).argmin(), float(reached.mean())
        if fate >= 0:
            points, period = survey.cycles[fate], len(survey.cycles[fate])
        else:
            end, period = survey.ends[first], None
            points = convergence.stretch_from(field, end, cycles.recurrence(field, end))
        found.append(_attractor(field, relaxation, points, period, share, survey.starts[first]))
    return sorted(found, key=lambda attractor: -attractor.share)


def _falls_short(field: Field, relaxation: Relaxation, reward: float, orbit: np.ndarray) -> bool:
    """Whether an orbit [step, state] with this reward earns less than the bound, beyond rounding.

    The bound is rounded at the size of the largest rewards, even where the optimum earns nothing.
    Within that, it is the orbit's losses that tell.
    """
    rewards = relaxation.bandit.rewards
    size = np.abs(rewards * relaxation.flat_occupation).sum()
    slack = (
        _SHORTFALL * min(size + losses.price_scale(relaxation), np.ptp(rewards)) + _ROUNDING * size
    )
    shortfall = relaxation.bound - reward
    if not slack < shortfall < _ROUNDING * np.abs(rewards).max():
        return bool(shortfall > slack)
    occupied = np.where(orbit > cycles.ROUNDING, orbit, 0)
    return convergence.gap_along(field, relaxation, occupied) > slack


def _reaches_bound(report: AttractorReport, field: Field, relaxation: Relaxation) -> bool | None:
    short = [
        a
        for a in report.attractors
        if _falls_short(field, relaxation, a.reward, a.points[:, field.kept])
    ]
    if report.verdict == "undecided":
        return False if any(a.period for a in short) else None
    if any(a.period or report.spectral_radius > UNSTABLE for a in short):
        return False
    return True if all(a.period for a in report.attractors) else None


def scan_budgets(
    bandit: Bandit,
    budgets: Iterable[float] = SCAN,
    policy: str | Policy = "lip",
    *,
    seed: int = 0,
) -> "xr.Dataset":
    """`check_attractor` at each budget, by default from 0.02 to 0.98 in steps of 0.02."""
    import xarray as xr

    budgets = list(budgets)
    rows = [summary(check_attractor(bandit.replace(budget=b), policy, seed=seed)) for b in budgets]
    columns = {key: ("budget", [row[key] for row in rows]) for key in (rows[0] if rows else ())}
    about = {"kind": "attractor", "model": bandit.name, "policy": get(policy).name, "seed": seed}
    return xr.Dataset(columns, {"budget": budgets}, about)


def summary(report: AttractorReport) -> dict[str, str | float]:
    """A report as plain numbers and text, with NaN for what is not known."""
    rewards = [attractor.reward for attractor in report.attractors]
    return {
        "verdict": report.verdict,
        "evidence": report.evidence,
        "bound": report.bound,
        "reaches_bound": np.nan if report.reaches_bound is None else float(report.reaches_bound),
        "spectral_radius": report.spectral_radius,
        "degenerate": float(report.degenerate),
        "n_attractors": len(rewards),
        "worst_reward": min(rewards, default=np.nan),
        "best_reward": max(rewards, default=np.nan),
    }
