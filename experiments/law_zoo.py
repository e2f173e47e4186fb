"""How often the law of the gap is decided on the zoo, and whether measured gaps bear it out.

`python -m experiments.law_zoo`. Laws and gaps are kept in the output folder, and a second run goes
on from them. After a change to the law, pass `--again`.

- An exponential law must meet its formula at `holds_from` and at a larger N, and fall at its rate.
- A power must have its exponent between two N that are 100 times apart.
- A plateau must have its height at N = 10⁶, and a gap of zero must show no loss.

Gaps come from a plain loop over the counts, which compiles nothing, or from the `tilted` engine.
"""

import hashlib
import json
import math
import time
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import lipjax as lj
from experiments import zoo
from experiments.figures import arguments
from experiments.report import header, row
from lipjax.bandit.population import MAX_ARMS
from lipjax.engines import losses
from lipjax.formats.files import write_bytes
from lipjax.meanfield import GapLaw
from lipjax.meanfield.asymptotics.prefactors import FACTOR
from lipjax.policies import Problem, get

WHOLE = 20  # the budgets and the shares of the zoo are whole at multiples of this N
RTOL, SEEDS = 0.15, 8
RATE_ERROR, EXPONENT_ERROR, HEIGHT_ERROR = 0.25, 0.15, 0.1
SIGMAS = 3
STEPS, MANY_RUNS = 600, 128
VISIBLE = 3.5  # up to this cN, plain runs see enough losses


class Notebook:
    """Results by name, in a JSON file."""

    def __init__(self, path, fresh=False):
        self.path = path
        self.entries = json.loads(path.read_text()) if path.exists() and not fresh else {}

    def get(self, name, compute):
        if name not in self.entries:
            self.entries[name] = compute()
            write_bytes(self.path, json.dumps(self.entries, indent=1).encode())
        return self.entries[name]


def timed_law(case):
    begin = time.process_time()
    law = lj.gap_law(case.bandit, case.policy)
    fields = {name: getattr(law, name) for name in ("law", "evidence", "verdict", "rate")}
    fields |= {"prefactor": law.prefactor, "holds_from": law.holds_from}
    return {"law": fields, "seconds": time.process_time() - begin}


def measured(case, gaps, n_arms, measure, *options):
    """The gap's log10 and its error, NaN if no loss was seen. Policies of one order share them."""
    levels = get(case.policy).order(lj.relax(case.bandit)).levels
    order = hashlib.sha256(levels.astype(int).tobytes()).hexdigest()[:8]
    name = f"{case.name}, {case.bandit.budget}, {order}, {n_arms}, {measure.__name__}{options}"
    return gaps.get(name, lambda: measure(case, n_arms, *options))


def tilted(case, n_arms):
    options = {"engine": "tilted", "rtol": RTOL, "seeds": SEEDS, "mean_field": False}
    found = lj.sweep(case.bandit, case.policy, n_arms, **options)
    return {name: found[name].item() for name in ("log10_gap", "log10_gap_se")}


def plain(case, n_arms, runs=SEEDS, steps=STEPS):
    """From the relaxed optimum. The first third of the steps is not counted."""
    problem, rng = Problem.of(case.bandit, n_arms), np.random.default_rng(0)
    bandit, levels = problem.bandit, get(case.policy).order(problem.relaxation).levels
    optimum, sizes = problem.relaxation.flat_occupation.sum(axis=1), bandit.type_counts(n_arms)
    running = np.rint(np.maximum(optimum, 0).cumsum() * n_arms).astype(np.int64)
    running[np.append(bandit.offsets[1 : len(sizes)], bandit.n_states) - 1] = sizes.cumsum()
    counts, lost = np.tile(np.diff(running, prepend=0), (runs, 1)), np.zeros(runs)
    serve, move = _server(levels, problem.n_active, rng), _mover(bandit.kernel, rng)
    row_losses = losses.by_row(problem)
    for step in range(-steps // 2, steps):
        active = serve(counts)
        visits = np.stack([counts - active, active], axis=2).reshape(runs, -1)
        lost += (step >= 0) * (visits @ row_losses) / (n_arms * steps)
        counts = move(visits)
    if not lost.any():
        return {"log10_gap": math.nan, "log10_gap_se": math.nan}
    error = lost.std(ddof=1) / math.sqrt(runs) / lost.mean()
    return {"log10_gap": math.log10(lost.mean()), "log10_gap_se": error / math.log(10)}


def _server(levels, n_active, rng):
    """From counts [run, state] to those that act. Ties are broken at random."""
    order = np.argsort(levels, kind="stable")
    firsts = np.flatnonzero(np.diff(levels[order], prepend=-1))

    def serve(counts):
        totals = np.add.reduceat(counts[:, order], firsts, axis=1)
        slots = np.clip(n_active - totals.cumsum(axis=1) + totals, 0, totals)
        active = np.minimum(counts, slots[:, levels])
        is_tied = (slots > 0) & (slots < totals) & (np.bincount(levels) > 1)
        for run, level in zip(*np.nonzero(is_tied), strict=True):
            tied = levels == level
            active[run, tied] = rng.multivariate_hypergeometric(
                counts[run, tied], slots[run, level]
            )
        return active

    return serve


def _mover(kernel, rng):
    """From visits [run, row] to the next counts."""
    dense = kernel.toarray()
    targets = np.argsort(-dense, axis=1)[:, : (dense > 0).sum(axis=1).max()]
    chances = np.take_along_axis(dense, targets, axis=1)
    entries = np.ones(targets.size, np.int64), (targets.ravel(), np.arange(targets.size))
    arrive = sparse.csr_array(entries, (dense.shape[1], targets.size))
    return lambda visits: (arrive @ rng.multinomial(visits, chances).reshape(len(visits), -1).T).T


def slope(first, second, run):
    """How fast the gap's logarithm falls between two rows, and the error of that."""
    fall = first["log10_gap"] - second["log10_gap"]
    error = math.hypot(first["log10_gap_se"], second["log10_gap_se"])
    return math.log(10) * fall / run, math.log(10) * error / run


def check_exponential(case, law, gaps):
    if law.holds_from is None or 3 * law.holds_from > MAX_ARMS:
        return None, "it holds only past the largest N"
    first = WHOLE * math.ceil(law.holds_from / WHOLE)
    if first * law.rate < VISIBLE:
        sizes = first, first + WHOLE * math.ceil(1.5 / law.rate / WHOLE)
        runs = min(MANY_RUNS, MANY_RUNS * 100 // case.bandit.n_states)  # fewer past 100 states
        rows = [measured(case, gaps, n, plain, runs) for n in sizes]
    else:
        sizes = first, 3 * first
        rows = [measured(case, gaps, n, tilted) for n in sizes]
    rate, error = slope(*rows, sizes[1] - first)
    rate -= 1.5 * math.log(sizes[1] / first) / (sizes[1] - first)
    holds = abs(rate - law.rate) < RATE_ERROR * law.rate + SIGMAS * error
    found = f"{rate / law.rate:.2f} ± {error / law.rate:.2f} of the rate"
    for n, own in zip(sizes, rows, strict=True) if law.prefactor else ():
        formula = math.log(law.prefactor) - 1.5 * math.log(n) - law.rate * n
        ratio = math.exp(math.log(10) * own["log10_gap"] - formula)
        holds &= 1 / FACTOR < ratio < FACTOR
        found += f", {ratio:.2f} of the formula at {n:,}"
    return holds, found


def check_power(case, law, gaps):
    first = max(10**6, WHOLE * math.ceil((law.holds_from or 0) / WHOLE))
    rows = [measured(case, gaps, n, plain) for n in (first, 100 * first)]
    exponent, error = slope(*rows, math.log(100))
    return abs(exponent - law.rate) < EXPONENT_ERROR, f"exponent {exponent:.2f} ± {error:.2f}"


def check_plateau(case, law, gaps):
    ratio = 10 ** measured(case, gaps, 10**6, plain)["log10_gap"] / law.rate
    return abs(ratio - 1) < HEIGHT_ERROR, f"{ratio:.3f} of the height"


def check_zero(case, law, gaps):
    logs = [measured(case, gaps, n, plain, SEEDS, STEPS // 3)["log10_gap"] for n in (100, 1001)]
    seen = [10**log for log in logs if not math.isnan(log)]
    return not seen, f"a gap of {max(seen):.2g}" if seen else "no loss"


CHECKS = {
    "exponential": check_exponential,
    "power": check_power,
    "plateau": check_plateau,
    "zero": check_zero,
    "undetermined": lambda case, law, gaps: (None, law.evidence),
}


def outcome(case, laws, gaps):
    entry = laws.get(case.label, lambda: timed_law(case))
    law = GapLaw(**entry["law"])
    holds, found = CHECKS[law.law](case, law, gaps)
    mark = {True: "borne out", False: "NOT BORNE OUT", None: "not measured"}[holds]
    print(f"{case.label}: {law.law}, {entry['seconds']:.1f} s, {mark}: {found}", flush=True)
    return case.family, case.label, law.law, entry["seconds"], mark, found


def report(table):
    header("family", "cases", *CHECKS, "borne out", "not borne out", "slowest law, CPU s")
    groups = [
        *table.groupby("family", sort=False),
        ("all but periodic", table[table.family != "periodic"]),
    ]
    for family, own in groups:
        laws = [int((own.law == law).sum()) for law in CHECKS]
        checks = [int((own.check == mark).sum()) for mark in ("borne out", "NOT BORNE OUT")]
        row(family, len(own), *laws, *checks, own.seconds.max())


if __name__ == "__main__":
    parser = arguments(__doc__, "law_zoo")
    parser.add_argument("--again", action="store_true", help="compute the laws again")
    parser.add_argument("--family", nargs="+", help="only these families")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lj.LipjaxWarning)  # of caps, and of Q that is not unique
    laws, gaps = Notebook(given.out / "laws.json", given.again), Notebook(given.out / "gaps.json")
    cases = [case for case in zoo.cases() if not given.family or case.family in given.family]
    columns = ["family", "case", "law", "seconds", "check", "found"]
    table = pd.DataFrame([outcome(case, laws, gaps) for case in cases], columns=columns)
    write_bytes(given.out / "zoo.csv", table.to_csv(index=False).encode())
    report(table)
