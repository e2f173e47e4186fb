"""`sweep` and `learn`: from a request to a plan to a result."""

import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from lipjax.bandit import MAX_ARMS, Bandit
from lipjax.checks import check_distinct
from lipjax.errors import LipjaxError, whole
from lipjax.policies import Policy, named
from lipjax.solve.relaxation import check_bandit
from lipjax.sweeps.execution import execute
from lipjax.sweeps.gaps import GapCell, Options
from lipjax.sweeps.plan import Cell, Plan, Refused, about, model_label
from lipjax.sweeps.training import plan_learning
from lipjax.sweeps.verdicts import LimitCell

N_ARMS = (10, 100, 1000, 10_000)


def plan_sweep(
    bandit: Bandit, policies: Any, n_arms: Any, options: Options, mean_field: bool = True
) -> Plan:
    """Cells that cannot exist are planned as `Refused`."""
    given = [policies] if isinstance(policies, str | Policy) else list(policies)
    rules = [None if isinstance(p, str) and p == named.OPTIMAL else named.get(p) for p in given]
    names = [rule.name if rule else named.OPTIMAL for rule in rules]
    check_distinct(names, "the policy name")
    listed = list(n_arms) if np.iterable(n_arms) and not isinstance(n_arms, str) else [n_arms]
    sizes = list(dict.fromkeys(whole("the number of arms N", n, 2, MAX_ARMS) for n in listed))
    if not rules or not sizes:
        raise LipjaxError("a sweep needs at least one policy and one N")
    cells: list[Cell] = []
    limits: list[LimitCell] = []
    for rule, name in zip(rules, names, strict=True):
        for n in sizes:
            try:
                cells.append(GapCell.plan(bandit, rule, n, options))
            except LipjaxError as error:
                cells.append(Refused(f"{model_label(bandit)}, {name}, N = {n:,}", str(error)))
        feasible = any(isinstance(cell, GapCell) for cell in cells[-len(sizes) :])
        if mean_field and feasible and rule and rule.order is not None:
            limits.append(LimitCell(bandit, rule, options.start, options.seed))
    grid = {"policies": names, "n_arms": sizes, "limits": [cell.policy.name for cell in limits]}
    return Plan(
        about("sweep", bandit, options.seed, grid | asdict(options)), [*cells, *limits], [bandit]
    )


def check_plan(plan: Plan, here: bool) -> None:
    """Raise for the first cell that cannot run. On a cluster, memory is the worker's to judge."""
    for cell in plan.cells:
        if here or isinstance(cell, Refused):
            cell.memory()


def _run(plan: Plan, out: Any, client: Any, progress: bool | None) -> xr.Dataset:
    check_plan(plan, here=client is None)
    return execute([plan], out, client, progress)[plan.name]


def sweep(
    bandit: Bandit,
    policies: str | Policy | Iterable[str | Policy] = "lip",
    n_arms: float | Iterable[float] = N_ARMS,
    *,
    engine: str = "auto",
    steps: int | None = None,
    burn_in: int | None = None,
    seeds: int = Options.seeds,
    seed: int = 0,
    rtol: float | None = None,
    max_steps: int | None = None,
    start: str = "stationary",
    mean_field: bool = True,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Each policy's long-run reward and its gap to the bound, over [policy, n_arms].

    `seeds` independent replicates each count `steps` steps after `burn_in`; by default both suit
    the model. With `rtol`, a cell goes on until the gap's standard error is within that share of
    the gap, or for `max_steps`. A gap below resolution is NaN, and `gap_upper` bounds it.
    `start` is "stationary", "uniform" or a state's label. `mean_field` adds each priority policy's
    verdict and limit. With `out`, cells are stored in that folder and the same call resumes.
    `client` is a Dask `Client`.
    """
    options = Options(engine, steps, burn_in, seeds, seed, rtol, max_steps, start)
    plan = plan_sweep(check_bandit(bandit), policies, n_arms, options, mean_field)
    return _run(plan, out, client, progress)


def learn(
    bandit: Bandit,
    algorithm: str = "hard",
    n_arms: int = 100,
    *,
    steps: int | None = None,
    seeds: int | None = None,
    seed: int = 0,
    preset: str = "default",
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Learn the index from transitions and rewards alone, once for each seed.

    `algorithm` is "relaxed", "hard", "dqn", "restart", "whittle" or "model". `settings` are the
    fields of `lipjax.learning.Settings`, such as `tables="arm"` or `epsilon=0.1`, and override the
    `preset`. The result holds each seed's `subsidy`, `index` and `status`, the `reward` of top-M
    on that index in a fresh run, and traces over `time`. `out` and `client` are as for `sweep`.
    """
    request = algorithm, n_arms, steps, seeds, seed, preset
    return _run(plan_learning(check_bandit(bandit), *request, **settings), out, client, progress)
