"""How often the law of the gap is decided on the zoo, and whether measured gaps bear it out.

`python -m experiments.law_zoo`. Laws and gaps are kept in the output folder, and a second run goes
on from them. After a change to the law, pass `--again`.

| Law | Measured at | Borne out if |
|---|---|---|
| exponential | `holds_from`, and 3 times that | the gap falls at the rate c, and meets the formula |
| power | N = 10⁶ and 10⁸ | the exponent is about 1/2 |
| plateau | N = 10⁶, from the last state | the gap is about its height |
| zero | N = 240 and 2,400 | no loss is seen |
"""

import hashlib
import json
import math
import time
import warnings

import pandas as pd

import lipjax as lj
from experiments import zoo
from experiments.figures import arguments
from experiments.report import header, row
from lipjax.bandit.population import MAX_ARMS
from lipjax.formats.files import write_bytes
from lipjax.meanfield import GapLaw
from lipjax.meanfield.asymptotics.prefactors import FACTOR
from lipjax.policies import get

WHOLE = 20  # the budgets and the shares of the zoo are whole at multiples of this N
RTOL, SEEDS = 0.15, 8
RATE_ERROR, EXPONENT_ERROR, HEIGHT_ERROR = 0.25, 0.15, 0.1
SIGMAS = 3
STEPS = 1000
MEASURED = "gap", "gap_se", "log10_gap", "log10_gap_se", "warning"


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


def measured(case, gaps, n_arms, **options):
    """A row of a sweep. Policies of one order share it."""
    relaxation = lj.relax(case.bandit)
    levels = get(case.policy).order(relaxation).levels
    order = hashlib.sha256(levels.astype(int).tobytes()).hexdigest()[:8]

    def measure():
        found = lj.sweep(case.bandit, case.policy, n_arms, seeds=SEEDS, mean_field=False, **options)
        return {name: found[name].item() for name in MEASURED}

    return gaps.get(f"{case.name}, {case.bandit.budget}, {order}, {n_arms}, {options}", measure)


def slope(first, second, run):
    """How fast the gap's logarithm falls between two rows, and the error of that."""
    fall = first["log10_gap"] - second["log10_gap"]
    error = math.hypot(first["log10_gap_se"], second["log10_gap_se"])
    return math.log(10) * fall / run, math.log(10) * error / run


def check_exponential(case, law, gaps):
    if law.holds_from is None or 3 * law.holds_from > MAX_ARMS:
        return None, "it holds only past the largest N"
    first = WHOLE * math.ceil(law.holds_from / WHOLE)
    sizes = first, 3 * first
    rows = [measured(case, gaps, n, engine="tilted", rtol=RTOL) for n in sizes]
    rate, error = slope(*rows, 2 * first)
    rate -= 1.5 * math.log(3) / (2 * first)
    holds = abs(rate - law.rate) < RATE_ERROR * law.rate + SIGMAS * error
    found = f"{rate / law.rate:.2f} of the rate"
    for n, own in zip(sizes, rows, strict=True) if law.prefactor else ():
        formula = math.log(law.prefactor) - 1.5 * math.log(n) - law.rate * n
        ratio = math.exp(math.log(10) * own["log10_gap"] - formula)
        holds &= 1 / FACTOR < ratio < FACTOR
        found += f", {ratio:.2f} of the formula at {n:,}"
    return holds, found


def check_power(case, law, gaps):
    rows = [measured(case, gaps, n, engine="counts", steps=STEPS) for n in (10**6, 10**8)]
    exponent, error = slope(*rows, math.log(100))
    return abs(exponent - law.rate) < EXPONENT_ERROR, f"exponent {exponent:.2f} ± {error:.2f}"


def check_plateau(case, law, gaps):
    """The optimum can hold the arms for 10¹⁰ steps, so they start elsewhere."""
    start = case.bandit.arms[0].states[-1]
    own = measured(case, gaps, 10**6, engine="counts", steps=STEPS, burn_in=STEPS, start=start)
    ratio = own["gap"] / law.rate
    return abs(ratio - 1) < HEIGHT_ERROR, f"{ratio:.3f} of the height"


def check_zero(case, law, gaps):
    rows = [measured(case, gaps, n, engine="counts", steps=STEPS) for n in (240, 2400)]
    seen = [own["gap"] for own in rows if own["gap"] > 0]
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
