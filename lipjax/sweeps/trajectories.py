"""`simulate`: runs step by step, for looking at rather than averaging."""

from typing import Any

import numpy as np
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.engines import costs, devices, losses, starts
from lipjax.engines.driver import MAX_STEPS, Run
from lipjax.errors import LipjaxError, unknown, warn, whole
from lipjax.policies import Policy, get
from lipjax.sampling.philox import replicate_streams
from lipjax.solve.relaxation import cap_note, check_bandit
from lipjax.sweeps.gaps import problem_of
from lipjax.sweeps.plan import about, state_labels


def simulate(
    bandit: Bandit,
    policy: str | Policy = "lip",
    n_arms: int = 1000,
    *,
    steps: int = 1000,
    seeds: int = 1,
    seed: int = 0,
    start: str = "stationary",
    engine: str = "auto",
    follow: int = 0,
) -> xr.Dataset:
    """Trajectories from the first step on, with no burn-in.

    `reward` and `loss` are per arm, over [seed, time]. `count` and `active` are numbers of arms,
    over [seed, time, state]. The first `follow` arms are also recorded one by one, as `arm_state`
    (a flat state) and `arm_active` over [seed, time, arm].
    """
    policy, n_arms = get(policy), whole("the number of arms N", n_arms, 2)
    problem, start = problem_of(check_bandit(bandit), n_arms), str(start)
    steps, seeds = whole("steps", steps, 1, MAX_STEPS), whole("seeds", seeds, 1)
    seed, follow = whole("seed", seed, 0), whole("follow", follow, 0, n_arms)
    if engine not in ("auto", "arms", "counts"):
        raise unknown("engine for trajectories", engine, ("auto", "arms", "counts"))
    if follow and engine == "counts":
        raise LipjaxError("the counts engine has no single arms to follow. Use the engine 'arms'")
    if engine == "auto":
        engine = "arms" if follow else costs.simulator(policy, problem)
    each = steps * (16 * bandit.n_states + 4 * follow)
    way_out = "Use fewer steps or seeds, or sweep, which keeps only averages"
    devices.check_fits(f"recording {steps:,} steps", each, 4 * seeds * each, way_out)
    streams = replicate_streams(seed, f"{bandit.digest}/{policy.name}/{n_arms}", seeds)
    visits, rows = Run(policy, problem, engine, streams, start, shown=follow).record(steps)
    visits = visits.astype(np.int64)
    values, counts = losses.reward_and_loss(problem, visits), visits[..., 0::2] + visits[..., 1::2]
    for note in cap_note(bandit, counts.mean(axis=(0, 1)) / n_arms, "the run"):
        warn(note)
    variables: dict[str, Any] = {
        "reward": (("seed", "time"), values[..., 0]),
        "loss": (("seed", "time"), values[..., 1]),
        "count": (("seed", "time", "state"), counts),
        "active": (("seed", "time", "state"), visits[..., 1::2]),
        "bound": problem.relaxation.bound,
        "n_active": problem.n_active,
    }
    coords = {"seed": np.arange(seeds), "time": np.arange(steps), **state_labels(bandit)}
    if follow:
        variables["arm_state"] = ("seed", "time", "arm"), rows // 2
        variables["arm_active"] = ("seed", "time", "arm"), rows % 2 == 1
        types = starts.arm_types(problem.bandit, n_arms)[:follow]
        coords["arm_type"] = "arm", [bandit.arms[k].name for k in types]
    settings = {"policy": policy.name, "n_arms": n_arms, "start": start, "engine": engine}
    return xr.Dataset(variables, coords, about("simulate", bandit, seed, settings) | settings)
