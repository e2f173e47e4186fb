"""How long a gap will take to measure, by the engines' cost models, and what makes it so."""

from lipjax import machine
from lipjax.batch.plan import Duration
from lipjax.engines.interface import Simulator, Solver
from lipjax.engines.kernels import arms
from lipjax.estimates import run_lengths
from lipjax.policies import Policy, Problem
from lipjax.sweeps.gap import episode_sampling, importance_sampling
from lipjax.sweeps.gap.options import Options

_NANOSECONDS = 1e9  # in a second


def of_solver(policy: Policy | None, problem: Problem, engine: Solver) -> Duration:
    cost = 0.0 if policy is None else engine.cost(policy, problem)
    return of_chain(cost, problem.n_arms)


def of_chain(cost: float, n_arms: int) -> Duration:
    return Duration(cost / _NANOSECONDS, f"the chain of counts at N = {n_arms:,}")


def of_episodes(policy: Policy, problem: Problem, engine: Simulator, options: Options) -> Duration:
    cost = episode_sampling.episode_cost(policy, problem, engine)
    most = episode_sampling.most_episodes(problem, cost, options)
    steps = problem.bandit.criterion.n_steps
    seconds = most * cost / machine.cores() / _NANOSECONDS
    return Duration(seconds, f"up to {most:,} episodes × {steps:,} steps")


def of_simulation(
    policy: Policy, problem: Problem, engine: Simulator, options: Options
) -> Duration:
    usual = run_lengths.defaults(policy, problem, engine, options.start, options.seeds)
    burn_in = usual.burn_in if options.burn_in is None else options.burn_in
    most = options.max_steps or usual.most
    steps = most if options.rtol else options.steps or min(usual.steps, most)
    cause = f"{options.seeds:,} seeds × {burn_in + steps:,} steps"
    if policy.step_cost:
        cause += f", in each of which {policy.name} plans ahead"
    elif engine is arms.engine:
        cause += f", which each move all {problem.n_arms:,} arms"
    if options.burn_in is None and burn_in > steps:
        cause += ". Most are burn-in, as the model mixes slowly"
    elif options.rtol:
        cause += ", unless rtol is met sooner"
    return Duration(_seconds((burn_in + steps) * engine.step_cost(policy, problem), options), cause)


def of_tilting(policy: Policy, problem: Problem, options: Options) -> Duration:
    design = importance_sampling.design(policy, problem).lengthened(options.burn_in or 0)
    steps: float = options.steps or 0
    if options.rtol or not steps:
        batches = design.batches_for(options.rtol or importance_sampling.USUAL_ERROR, options.seeds)
        most = options.max_steps or run_lengths.CAP / options.seeds / design.step_cost()
        steps = max(steps, min(batches * design.batch_steps, most))
    steps = max(steps, design.batch_steps)
    cause = f"{options.seeds:,} seeds × {steps:,.0f} steps, in paths of {design.horizon:,}"
    return Duration(_seconds(steps * design.step_cost(), options), cause)


def _seconds(cost: float, options: Options) -> float:
    """For all replicates, which each have this cost."""
    return options.seeds * cost / min(machine.cores(), options.seeds) / _NANOSECONDS
