"""The law of the gap on a model with costs: a plateau, 1/√N, or 1/N or faster.

A plateau is read off the attractors. At a fixed point that earns the bound, the loss is 0 within
its piece of the map, so only whole arms lose, unless other pieces meet there. Whether those lose,
and how much of the loss is unspent budget, is seen in a short run of very many arms.
"""

import math
from typing import NamedTuple

import numpy as np

from lipjax.engines import initial_states, losses
from lipjax.engines.kernels import counts
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.meanfield.attractors import cycles
from lipjax.meanfield.attractors.verdict import UNSTABLE, AttractorReport, field_of
from lipjax.meanfield.dynamics import convergence
from lipjax.policies import Problem, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve import Relaxation

_N_ARMS = 10**10
_SEEDS = 32
_RELAXATIONS = 10  # in the burn-in, and again in the steps that are counted
_STEPS = 100, 5000  # the fewest and the most of each
_WHOLE_ARMS = 30  # of one arm's worst loss, for each resource: more than any remainder can lose
_RESOLVED = 1e-11  # of one arm's worst loss: a lower plateau may be rounding
_SAME_HEIGHT = 1e-4


class CoarseLaw(NamedTuple):
    """The fields are those of `GapLaw`."""

    law: str
    evidence: str
    rate: float | None = None
    rate_range: tuple[float, float] | None = None
    constant: float | None = None
    unspent: float | None = None


class _Loss(NamedTuple):
    """Per arm and step."""

    total: float
    unspent: float
    worst: float  # that one arm could make, with the actions that were taken

    @property
    def share(self) -> float | None:
        return self.unspent / self.total if self.total else None

    @property
    def parts(self) -> str:
        return (
            f"Of that, {self.share:.0%} is budget left unspent. Any rest is from arms that do not "
            f"take their best action."
        )


def _loss(relaxation: Relaxation, visits: np.ndarray) -> _Loss:
    """From the shares of all arms [row].

    Only actions that are taken set the scale. One that is ruled out by a large penalty or cost
    would hide every real loss.
    """
    bandit, advantage = relaxation.bandit, losses.beyond_passive(relaxation.flat_advantage)
    shares = visits.reshape(bandit.allowed.shape)
    worst = np.transpose(losses.by_action(*advantage))[shares > 0].max()
    worst += relaxation.prices @ bandit.costs[:, shares > cycles.SAME].max(axis=1)
    unspent = losses.unspent_loss(relaxation, visits)
    return _Loss(losses.of_shares(relaxation, visits), unspent, float(worst))


def decide(report: AttractorReport, relaxation: Relaxation) -> CoarseLaw:
    if report.verdict == "undecided":
        return CoarseLaw("undetermined", f"The attractor is undecided. {report.evidence}")
    field = field_of(relaxation, report.policy)

    def height(points: np.ndarray, resolution: float) -> _Loss:
        found = _loss(relaxation, convergence.visits_along(field, points[:, field.kept]))
        return found if found.total > resolution * found.worst else _Loss(0.0, 0.0, found.worst)

    if report.verdict == "fails":
        return _without_global_attractor(
            report, [height(own, cycles.SAME) for own in _holding(report)]
        )
    assert report.fixed_point is not None
    is_optimum = np.array_equal(report.fixed_point, relaxation.flat_occupation.sum(axis=1))
    found = height(report.fixed_point[None], _RESOLVED if is_optimum else cycles.SAME / 100)
    if not found.total:
        return _at_the_bound(report)
    evidence = f"The mean field settles where it earns {found.total:.6g} less than the bound."
    span = found.total, found.total
    return CoarseLaw("plateau", f"{evidence} {found.parts}", found.total, span, None, found.share)


def _holding(report: AttractorReport) -> list[np.ndarray]:
    """The attractors that can hold noisy arms. A stable fixed point counts, reached or not."""
    fixed, found = report.fixed_point, [own.points for own in report.attractors]
    if fixed is None:
        return found
    others = [own for own in found if np.abs(own - fixed).sum(axis=1).max() > cycles.NEAR]
    if report.spectral_radius > UNSTABLE and not report.degenerate:
        return others
    return found if len(others) < len(found) else [*found, fixed[None]]


def _without_global_attractor(report: AttractorReport, found: list[_Loss]) -> CoarseLaw:
    evidence, heights = f"There is no global attractor. {report.evidence}", [x.total for x in found]
    span = min(heights, default=0.0), max(heights, default=0.0)
    if span[0] == 0:
        evidence += " The law depends on where the noise keeps the arms, which is not computed."
        return CoarseLaw("undetermined", evidence, rate_range=span)
    if span[1] - span[0] > _SAME_HEIGHT * span[1]:
        evidence += f" The attractors earn from {span[0]:.6g} to {span[1]:.6g} less than the bound."
    evidence += f" The one that most starts reach falls {heights[0]:.6g} short. {found[0].parts}"
    return CoarseLaw("plateau", evidence, heights[0], span, None, found[0].share)


def _at_the_bound(report: AttractorReport) -> CoarseLaw:
    found, n_resources = _short_run(report), len(report.bandit.budgets)
    if found.total * _N_ARMS > _WHOLE_ARMS * n_resources * found.worst:
        evidence = (
            "The fixed point earns the bound but is degenerate: it lies on a border between pieces "
            "of the map, or nearly so. The counts swing over it by about √N arms, which lose."
        )
        constant = found.total * math.sqrt(_N_ARMS)
        return CoarseLaw("power", f"{evidence} {found.parts}", 0.5, None, constant, found.share)
    evidence = (
        "The fixed point earns the bound, and so do the usual swings around it. What is left is "
        "that whole arms cannot always spend the budget, so the gap falls as 1/N or faster. "
    )
    if found.total:
        evidence += f"At N = 10¹⁰ it is about {found.total * _N_ARMS:.2g}/N. {found.parts}"
    else:
        evidence += "At N = 10¹⁰ a short run lost nothing, and left no budget of value unspent."
    return CoarseLaw("power", evidence, 1.0, None, None, found.share)


def _short_run(report: AttractorReport) -> _Loss:
    assert report.fixed_point is not None
    bandit, radius = report.bandit, report.spectral_radius
    problem, policy = Problem.of(bandit, _N_ARMS), named.for_model(report.policy, bandit)
    start = initial_states.within_types(bandit, np.maximum(report.fixed_point, 0))
    run = SimulationRun(policy, problem, counts.engine, replicate_streams(0, "law", _SEEDS), start)
    steps = int(np.clip(_RELAXATIONS / (1 - radius), *_STEPS)) if radius < 1 else _STEPS[1]
    run.advance(steps)
    visits = run.advance(steps).visits.sum(axis=0)
    return _loss(problem.relaxation, visits / visits.sum())
