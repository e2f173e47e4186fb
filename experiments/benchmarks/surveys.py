"""A survey against a batched NumPy script: `python -m experiments.benchmarks.surveys`."""

import sys
import tempfile

import numpy as np

from experiments.report import command, header, row

BUDGET, STATES, N_ARMS, SEEDS, STEPS = 0.4, 5, (100, 1000), 16, 1000
FORECAST_N_ARMS = 100, 1000, 10**4, 10**5, 10**6
_BURN_IN = 20
_MODELS_AT_ONCE = 100


def solve(p, r):
    """The bound and the index of all models at once, by bisection over policy iteration."""
    models, states = np.arange(len(p))[:, None], np.arange(STATES)
    low, high, active = np.full(len(p), -50.0), np.full(len(p), 50.0), np.ones(r.shape[:2], int)
    for _ in range(45):
        subsidy = (low + high) / 2
        while True:
            matrix = np.eye(STATES) - p[models, states, active] + np.eye(STATES)[0]
            earned = np.stack([r[models, states, active], 1 - active], axis=-1)
            pairs = np.linalg.solve(matrix, earned)
            values = pairs[..., 0] + subsidy[:, None] * pairs[..., 1]
            q = r + np.einsum("kxuy,ky->kxu", p, values)
            index = q[..., 1] - q[..., 0] - subsidy[:, None]
            better = np.where(np.abs(index) < 1e-13, active, index > 0)
            if (better == active).all():
                break
            active = better
        rising = pairs[:, 0, 1] > 1 - BUDGET
        low, high = np.where(rising, low, subsidy), np.where(rising, subsidy, high)
    return values[:, 0] - (1 - BUDGET) * subsidy, index


def simulate(rng, p, r, n_arms, seeds, steps):
    """[model, seed]: LIP's mean reward, for states in order of priority."""
    counts = rng.multinomial(n_arms, np.full(STATES, 1 / STATES), (len(p), seeds))
    total, n_active = np.zeros((*counts.shape, 2), np.int64), round(BUDGET * n_arms)
    for step in range(-_BURN_IN, steps):
        active = np.clip(n_active - (counts.cumsum(axis=2) - counts), 0, counts)
        visits = np.stack([counts - active, active], axis=-1)
        if step >= 0:
            total += visits
        counts = np.einsum("ksxuy->ksy", rng.multinomial(visits, p[:, None]))
    return np.einsum("ksxu,kxu->ks", total, r) / n_arms / steps


def batched(count, sizes, seeds, steps):
    """The bounds [model] and the rewards [N, model, seed], for the arms of `random_arm`."""
    generators = (np.random.Generator(np.random.Philox(seed)) for seed in range(count))
    drawn = [(g.dirichlet(np.ones(STATES), (STATES, 2)), g.random((STATES, 2))) for g in generators]
    p, r = map(np.array, zip(*drawn, strict=True))
    bounds, index = solve(p, r)
    order, models = np.argsort(-index, axis=1), np.arange(count)[:, None]
    p, r = np.take_along_axis(p[models, order], order[:, None, None], axis=3), r[models, order]
    rng, parts = (
        np.random.default_rng(0),
        np.array_split(range(count), -(-count // _MODELS_AT_ONCE)),
    )
    rewards = [
        np.concatenate([simulate(rng, p[own], r[own], n, seeds, steps) for own in parts])
        for n in sizes
    ]
    return bounds, np.array(rewards)


def survey(count):
    sizes = ",".join(map(str, N_ARMS))
    flags = f"--states {STATES} --budget {BUDGET} --n {sizes} --seeds {SEEDS} --steps {STEPS}"
    with tempfile.TemporaryDirectory() as folder:
        return command(f"-m lipjax survey --random {count} {flags} --out {folder}")


def forecast(count, stored):
    sizes = ",".join(map(str, FORECAST_N_ARMS))
    flags = f"--states {STATES} --budget {BUDGET} --n {sizes} --engine forecast"
    with tempfile.TemporaryDirectory() as folder:
        return command(f"-m lipjax survey --random {count} {flags}" + stored * f" --out {folder}")


if __name__ == "__main__":
    header("random arms", "`survey`, s", "GB", "NumPy, s", "NumPy ÷ lipjax")
    survey(20)  # fills the compilation cache
    script = f"from {__spec__.name} import batched; batched(1000, {N_ARMS}, {SEEDS}, {STEPS})"
    ours, theirs = survey(1000), command(["-c", script])
    row("1,000", *ours, theirs.seconds, theirs.seconds / ours.seconds)
    if "--quick" not in sys.argv:
        row("10,000", *survey(10_000), "", "")
    header("`--engine forecast`, 1,000 arms at five N", "s", "GB", "simulated at two N ÷ this")
    for title, stored in ("printed", False), ("with `--out`", True):
        usage = forecast(1000, stored)
        row(title, *usage, ours.seconds / usage.seconds)
