"""`simulate`: runs step by step, for looking at rather than averaging."""

import numpy as np
import xarray as xr

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.engines import initial_states, losses, registry
from lipjax.engines.interface import Footprint
from lipjax.engines.kernels import arms
from lipjax.engines.runtime import devices, episodes
from lipjax.engines.runtime.driver import MAX_STEPS, SimulationRun
from lipjax.errors import checked_integer, unknown, warn
from lipjax.policies import Policy, Problem, get, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve.relaxation import cap_note, check_bandit
from lipjax.sweeps.records import about, problem_of, state_labels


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
    (a flat state) and `arm_active` over [seed, time, arm]. With costs, an arm is
    active under any action but 0. The result then also has `taking` over [seed, time, state,
    action], `spent` over [seed, time, resource] for all arms together, and `arm_action`.

    Under a horizon or a discount each seed is one episode, from the model's own start unless
    `start` names another. It ends with the episode, or after `steps` if that is sooner. The
    coordinate `weight` gives each step's weight in the whole episode.
    """
    policy, n_arms = get(policy), checked_integer("the number of arms N", n_arms, 2)
    criterion, start = check_bandit(bandit).criterion, str(start)
    policy = named.for_model(policy, bandit)
    problem = problem_of(bandit if criterion.long_run else episodes.started(bandit, start), n_arms)
    steps, seeds = checked_integer("steps", steps, 1, MAX_STEPS), checked_integer("seeds", seeds, 1)
    if not criterion.long_run:
        steps = min(steps, criterion.n_steps)
    seed, follow = checked_integer("seed", seed, 0), checked_integer("follow", follow, 0, n_arms)
    if engine not in (engines := [registry.AUTO, *registry.SIMULATORS]):
        raise unknown("engine for trajectories", engine, engines)
    usual = arms.engine if follow else registry.simulator(policy, problem)
    simulator = registry.SIMULATORS.get(engine, usual)
    if not criterion.long_run:
        simulator = episodes.from_whole_arms(simulator)
    each = steps * (8 * bandit.rewards.size + 4 * follow)
    way_out = "Use fewer steps or seeds, or sweep, which keeps only averages"
    devices.check_fits(f"recording {steps:,} steps", Footprint(each, 4 * seeds * each, way_out))
    streams = replicate_streams(seed, f"{bandit.digest}/{policy.name}/{n_arms}", seeds)
    visits, followed = SimulationRun(
        policy, problem, simulator, streams, start, shown=follow
    ).record(steps)
    visits = visits.astype(np.int64)
    values, counts = _reward_and_loss(problem, visits), rows.by_state(visits, bandit.n_actions)
    taking = visits.reshape(*counts.shape, -1)
    for note in cap_note(bandit, counts.mean(axis=(0, 1)) / n_arms, "the run"):
        warn(note)
    variables: dict[str, object] = {
        "reward": (("seed", "time"), values[..., 0]),
        "loss": (("seed", "time"), values[..., 1]),
        "count": (("seed", "time", "state"), counts),
        "active": (("seed", "time", "state"), counts - taking[..., 0]),
        "bound": problem.relaxation.bound,
    }
    coords: dict[str, object] = {
        "seed": np.arange(seeds),
        "time": np.arange(steps),
        **state_labels(bandit),
    }
    if bandit.has_costs:
        variables["taking"] = ("seed", "time", "state", "action"), taking
        spent = np.tensordot(taking, bandit.costs, ((2, 3), (1, 2)))
        variables["spent"] = ("seed", "time", "resource"), spent
        coords["action"] = list(bandit.arms[0].actions)
    else:
        variables["n_active"] = problem.n_active
    if not criterion.long_run:
        coords["weight"] = "time", criterion.weights()[:steps]
    if follow:
        variables["arm_state"] = ("seed", "time", "arm"), rows.state_of(followed, bandit.n_actions)
        variables["arm_active"] = (
            ("seed", "time", "arm"),
            rows.is_active(followed, bandit.n_actions),
        )
        if bandit.has_costs:
            variables["arm_action"] = ("seed", "time", "arm"), followed % bandit.n_actions
        types = initial_states.arm_types(problem.bandit, n_arms)[:follow]
        coords["arm_type"] = "arm", [bandit.arms[k].name for k in types]
    settings: dict[str, str | int | float] = {
        "policy": policy.name,
        "n_arms": n_arms,
        "start": start,
        "engine": simulator.name,
    }
    return xr.Dataset(variables, coords, about("simulate", bandit, seed, settings) | settings)


def _reward_and_loss(problem: Problem, visits: np.ndarray) -> np.ndarray:
    """[seed, time, 2], per arm, from the visits [seed, time, row]."""
    if problem.bandit.criterion.long_run:
        return losses.reward_and_loss(problem, visits)
    reward = visits @ problem.bandit.rewards.ravel() / problem.n_arms
    loss = [episodes.loss_at(problem, visits[:, step], step) for step in range(visits.shape[1])]
    return np.stack([reward, np.transpose(loss)], axis=-1)
