"""The paper's other two limits, measured: the mean-field path, and independence between arms."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from lipjax import rows
from lipjax.bandit import Bandit, require_long_run, require_two_actions
from lipjax.engines import initial_states
from lipjax.engines.kernels import counts
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.errors import LipjaxError, checked_integer
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.meanfield.dynamics import convergence
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies import Policy, Problem, get
from lipjax.sampling.philox import replicate_streams

_CHUNK = 50
_MAX_STATES = 600
_SETTLED = 1e-6  # in L1: the mean field has forgotten its start


def _begin(
    bandit: Bandit, policy: Policy, n_arms: int, start: str, seeds: int, seed: int
) -> tuple[SimulationRun, Field, np.ndarray]:
    problem = Problem.of(bandit, n_arms)
    field = field_of(problem.relaxation, policy)
    mu = field.normalised(initial_states.law(problem.relaxation, start)[field.kept])
    streams = replicate_streams(
        checked_integer("seed", seed, 0), f"limits/{n_arms}", checked_integer("seeds", seeds, 2)
    )
    return SimulationRun(policy, problem, counts.engine, streams, start), field, mu


def _counts(run: SimulationRun, steps: int) -> Iterator[np.ndarray]:
    """[replicate, step, flat state], a stretch at a time."""
    for done in range(0, steps, _CHUNK):
        visits = run.record(_CHUNK).visits[:, : steps - done]
        yield rows.by_state(visits)


def path_distance(
    bandit: Bandit,
    n_arms: Iterable[int],
    policy: str | Policy = "lip",
    *,
    steps: int = 50,
    start: str = "uniform",
    seeds: int = 64,
    seed: int = 0,
) -> xr.Dataset:
    """The mean L1 `distance` [n_arms, time] of the empirical distribution from the mean-field path
    that has the same start. At any fixed time it falls like 1/√N."""
    require_long_run(bandit, "the mean-field path")
    require_two_actions(bandit, "the mean-field path")
    sizes, steps = [checked_integer("N", n, 2) for n in n_arms], checked_integer("steps", steps, 1)
    distances = []
    for n in sizes:
        run, field, mu = _begin(bandit, get(policy), n, str(start), seeds, seed)
        shares = np.concatenate(list(_counts(run, steps)), axis=1) / n
        distances.append(np.abs(shares - field.expand(field.orbit(mu, steps - 1))).sum(axis=2))
    dims, error = ("n_arms", "time"), np.std(distances, axis=1, ddof=1) / np.sqrt(seeds)
    return xr.Dataset(
        {"distance": (dims, np.mean(distances, axis=1)), "distance_se": (dims, error)},
        {"n_arms": sizes, "time": np.arange(steps)},
        {"model": bandit.name, "policy": get(policy).name, "seed": seed},
    )


def dependence(
    bandit: Bandit,
    n_arms: Iterable[int],
    policy: str | Policy = "lip",
    *,
    steps: int = 2000,
    start: str = "stationary",
    seeds: int = 32,
    seed: int = 0,
) -> xr.Dataset:
    """The long-run `dependence` [n_arms] between two arms: the total variation distance of their
    joint law from the product of its marginals, averaged over the pair's types.

    Arms of a type are exchangeable, so the counts give the joint law of every pair at once. The
    standard error is a jackknife over replicates. It falls like 1/N under a global attractor.
    """
    require_long_run(bandit, "the dependence between arms")
    require_two_actions(bandit, "the dependence between arms")
    if bandit.n_states > _MAX_STATES:
        raise LipjaxError(f"dependence is measured for at most {_MAX_STATES} states in all")
    sizes, steps = [checked_integer("N", n, 2) for n in n_arms], checked_integer("steps", steps, 1)
    values, errors = [], []
    for n in sizes:
        run, field, mu = _begin(bandit, get(policy), n, str(start), seeds, seed)
        disturbed = convergence.nudged(field, mu, convergence.DISTURBANCE)
        run.advance(2 * convergence.settle(field, field.step, disturbed, _SETTLED).steps)
        centre, first, second = None, 0.0, 0.0
        for stretch in _counts(run, steps):
            centre = stretch[0, 0] if centre is None else centre  # keeps the squares small
            offset = (stretch - centre).astype(float)
            first = first + offset.sum(axis=1)
            second = second + offset.mT @ offset
        moments = np.asarray(first) / steps, np.asarray(second) / steps
        subsets = [np.arange(seeds) != k for k in range(-1, seeds)]
        full, *without = (
            _total_variation(run.problem, centre, *(m[kept].mean(axis=0) for m in moments))
            for kept in subsets
        )
        values.append(full)
        errors.append(np.std(without) * np.sqrt(seeds - 1))
    return xr.Dataset(
        {"dependence": ("n_arms", values), "dependence_se": ("n_arms", errors)},
        {"n_arms": sizes},
        {"model": bandit.name, "policy": get(policy).name, "seed": seed},
    )


def _total_variation(
    problem: Problem, centre: np.ndarray | None, first: np.ndarray, second: np.ndarray
) -> float:
    """Pairs in states (x, y) number n_x·n_y − [x = y]·n_x. Independent arms would fall short of
    the product of the means by just the multinomial's covariance."""
    types, n = problem.bandit.type_of, problem.n_arms
    mean, sizes = centre + first, np.maximum(problem.bandit.type_counts(n), 1)[types]
    same_type = types[:, None] == types
    independent = np.diag(mean) - np.where(same_type, np.outer(mean, mean), 0) / sizes
    return float(np.abs(second - np.outer(first, first) - independent).sum() / (2 * n * (n - 1)))
