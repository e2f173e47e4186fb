"""The law of the gap, against worked values, closed forms and the exact chain of counts."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import typer
from scipy.optimize import minimize
from scipy.special import rel_entr
from typer.testing import CliRunner

import lipjax as lj
from lipjax.cli import law as law_command
from lipjax.engines.exact import long_run
from lipjax.meanfield import gap_law
from lipjax.meanfield.asymptotics.law import law_of
from lipjax.policies import Problem, get, priority

TWO = lj.Arm.from_matrices([[0.9, 0.1], [0.4, 0.6]], [[0.5, 0.5], [0.1, 0.9]], [0, 1], [0, 1])


def exact_gap(bandit, n_arms, policy="lip"):
    return long_run.engine.averages(get(policy), Problem.of(bandit, n_arms), "stationary").gap


def by_formula(law, n_arms):
    return law.prefactor * n_arms**-1.5 * math.exp(-law.rate * n_arms)


def redrawn(chances, worth):
    """An arm that draws its state afresh at each step, and earns `worth[state]` for acting."""
    rows = [chances] * len(chances)
    return lj.Arm.from_matrices(rows, rows, np.zeros(len(worth)), worth)


def entropy(share, chance):
    """Cramér's rate for a binomial count."""
    return rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)


@pytest.mark.parametrize(
    ("bandit", "rate", "prefactor"),
    [
        (lj.models.nonindexable(0.5), 6.817408e-4, 57.520),
        (lj.models.nonindexable(0.3), 7.380648e-5, 27.784),
        (lj.models.nonindexable(0.7), 3.627344e-2, 1.0972),
        (lj.Bandit(TWO, 0.3), 0.1193953, 0.16925),
    ],
)
def test_worked_rates_and_prefactors(bandit, rate, prefactor):
    law = gap_law(bandit)
    assert law.law == "exponential"
    assert law.rate == pytest.approx(rate, rel=1e-6)
    assert law.prefactor == pytest.approx(prefactor, rel=1e-4)
    assert law.onset == pytest.approx(1 / rate, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "rate"),
    [("restart", 4.93365e-6), ("deadline", 4.87194e-5), ("deadline-mixed", 5.506e-7)],
)
def test_worked_rates_of_the_papers_models(name, rate):
    law = gap_law(lj.load(name))
    assert law.rate == pytest.approx(rate, rel=1e-4)
    assert (law.prefactor is None) == name.startswith("deadline")
    assert "supported but not proved" in law.evidence


@pytest.mark.parametrize(
    "bandit",
    [
        lj.Bandit(TWO, 0.3),
        lj.Bandit(TWO, 0.9),
        lj.Bandit(redrawn([0.4, 0.6], [1, -1]), 0.7, at_most=True),
    ],
)
def test_the_formula_is_the_exact_gap_at_a_large_n(bandit):
    law = gap_law(bandit)
    ratios = [exact_gap(bandit, n) / by_formula(law, n) for n in (150, 300)]
    assert 2 * ratios[1] - ratios[0] == pytest.approx(1, abs=0.03)  # the error falls like 1/N


@pytest.mark.parametrize(
    ("chances", "worth", "budget", "at_most", "policy", "share"),
    [
        ([0.2, 0.5, 0.3], [3, 2, 1], 0.3, False, "lip", 0.2),
        ([0.2, 0.5, 0.3], [3, 2, 1], 0.6, False, "lip", 0.7),
        ([0.2, 0.2, 0.3, 0.3], [3, 2, 2, 1], 0.6, False, "lip", 0.7),  # a tie is split
        ([0.2, 0.5, 0.3], [3, 2, -1], 0.6, True, "lip", 0.7),  # the loss is an unused slot
        ([0.2, 0.5, 0.3], [3, 2, -1], 0.8, True, "lip", 0.7),  # slots are left over
        ([0.2, 0.0, 0.5, 0.3], [4, 3, 2, 1], 0.3, False, "lip", 0.2),  # a level with no arms
        # Levels of index 0 lie between the fixed point and the first loss.
        ([0.2, 0.19, 0.02, 0.5, 0.09], [3, 2, 2, 2, 1], 0.4, False, priority(order=range(5)), 0.2),
        ([0.2, 0.2, 0.5, 0.1], [3, 2, 2, 1], 0.4, False, priority(order=range(4)), 0.2),
        # The first loss is inside a tied level.
        ([0.1, 0.1, 0.7, 0.1], [3, 2, 2, 1], 0.3, False, priority([3, 3, 2, 1]), 0.2),
        ([1e-20, 1 - 1e-20], [2, 1], 0.5, False, "lip", 1e-20),
        ([0.5 - 1e-7, 0.5 + 1e-7], [2, 1], 0.5, False, "lip", 0.5 - 1e-7),
    ],
)
def test_independent_arms_have_cramers_rate(chances, worth, budget, at_most, policy, share):
    law = gap_law(lj.Bandit(redrawn(chances, worth), budget, at_most=at_most), policy)
    expected = entropy(budget, share) if abs(budget - share) > 1e-6 else 2 * (budget - share) ** 2
    assert (law.law, law.rate) == ("exponential", pytest.approx(expected, rel=1e-5, abs=0))


def test_two_borders_of_one_rate_add_their_prefactors():
    bandit = lj.Bandit(redrawn([0.1, 0.8, 0.1], [4, 2, 1]), 0.5)
    law = gap_law(bandit)
    one_border = (1 / 9) / (8 / 9) ** 2 / math.sqrt(2 * math.pi / 4)
    assert law.prefactor == pytest.approx((2 + 1) * one_border, rel=1e-5)


def test_a_type_of_share_zero_changes_nothing():
    ghost = redrawn([0.5, 0.5], [9, -9])
    alone, beside = (
        gap_law(lj.Bandit(TWO, 0.3)),
        gap_law(lj.Bandit([ghost, TWO], 0.3, shares=[0, 1])),
    )
    assert (beside.rate, beside.prefactor) == pytest.approx((alone.rate, alone.prefactor))


def test_a_thousand_copies_of_a_type_have_its_law():
    alone = gap_law(lj.Bandit(TWO, 0.3))
    report = lj.check_attractor(lj.Bandit([TWO] * 1000, 0.3), starts=8)
    assert law_of(report).rate == pytest.approx(alone.rate, rel=1e-5)


def least_entropy(bandit, levels, above, steps):
    """The cost of filling the budget with the states `above`, by minimising over all flows."""
    (arm,), budget = bandit.arms, bandit.budget
    size, start = arm.n_states, lj.check_attractor(bandit, priority(-levels)).fixed_point

    def follow(flat):
        mu, cost = start, 0.0
        for knobs in flat.reshape(steps, 2, size):
            before = np.array([mu[levels < level].sum() for level in levels])
            mass = np.array([mu[levels == level].sum() for level in levels])
            fair = np.clip((budget - before) / mass, 0, 1)
            acting, tied = fair, (fair > 0) & (fair < 1)
            shift = knobs[1] - mu[tied] @ knobs[1][tied] / mu[tied].sum()
            acting = np.where(tied, np.clip(fair + shift, 0, 1), fair)
            visits = mu[:, None] * np.column_stack([1 - acting, acting])
            moves = arm.transitions * np.exp(knobs[0])
            moves /= moves.sum(axis=2, keepdims=True)
            cost += mu @ entropy(acting, fair)
            cost += (visits * rel_entr(moves, arm.transitions).sum(axis=2)).sum()
            mu = np.einsum("xu,xuy->y", visits, moves)
        return cost, mu[above].sum() - budget

    ends = {"type": "eq", "fun": lambda flat: follow(flat)[1]}
    guess = np.zeros(steps * 2 * size)
    return minimize(lambda flat: follow(flat)[0], guess, constraints=ends, tol=1e-11).fun


def test_a_tie_between_unlike_states_has_the_rate_of_the_least_entropy():
    moves = np.random.default_rng(3).dirichlet(np.full(3, 4.0), (3, 2))
    q_values = -np.maximum(np.outer([1, 0, 0], [1, -1]), 0)
    bandit = lj.Bandit(lj.Arm(moves, q_values), 0.6)
    law = gap_law(bandit)
    assert "tied states" in law.evidence
    assert law.prefactor is None
    assert law.rate == pytest.approx(least_entropy(bandit, np.array([0, 1, 1]), [0], 5), rel=1e-4)


def test_a_straight_path_that_detours_keep_beating_gives_no_rate():
    """Going straight costs 0.1981. Ever longer detours cost 0.1935, 0.1881 and 0.1865."""
    moves = np.random.default_rng(23).dirichlet(np.full(5, 0.3), (5, 2))
    q_values = -np.maximum(np.outer([1, 0, 0, 0, -1], [1, -1]), 0)
    law = gap_law(lj.Bandit(lj.Arm(moves, q_values), 0.5), priority(order=range(5)))
    assert (law.law, law.rate) == ("undetermined", None)
    assert "at least about as fast as" in law.evidence


@pytest.mark.long
def test_a_path_that_keeps_getting_cheaper_gives_no_rate():
    tied = priority(lj.models.deadline_whittle())
    assert "did not settle" in gap_law(lj.models.deadline(0.6), tied).evidence


def test_a_degenerate_point_gives_a_power():
    bandit = lj.Bandit(redrawn([0.5, 0.5], [2, 1]), 0.5)
    assert (gap_law(bandit).law, gap_law(bandit).rate) == ("power", 0.5)
    assert exact_gap(bandit, 40) / exact_gap(bandit, 160) == pytest.approx(2, rel=0.01)


def test_noise_that_reaches_a_degenerate_border_a_step_late_gives_a_power():
    moves = [[0, 0, 0.5, 0.5], [0, 0, 0.5, 0.5], [1, 0, 0, 0], [0, 0.5, 0, 0.5]]
    arm = lj.Arm.from_matrices(moves, moves, np.zeros(4), [2, 1, 1, 1])
    assert gap_law(lj.Bandit(arm, 0.2)).law == "power"


@pytest.mark.parametrize("policy", ["random", priority(order=[1, 0])])
def test_a_plateau_is_the_limit_of_the_exact_gap(policy):
    bandit = lj.Bandit(TWO, 0.3)
    law = gap_law(bandit, policy)
    assert (law.law, law.rate_range) == ("plateau", (law.rate, law.rate))
    assert law.rate == pytest.approx(exact_gap(bandit, 100, policy), rel=0.01)


def test_unused_slots_make_a_plateau():
    bandit = lj.Bandit(redrawn([0.2, 0.8], [3, 2]), 0.5, at_most=True)
    law = gap_law(bandit, priority([1, -1]))
    assert (law.law, law.rate) == ("plateau", pytest.approx(0.3 * 2))


def test_plateaus_without_a_global_attractor():
    two_points = gap_law(lj.models.nonindexable(0.4))
    assert (two_points.law, two_points.rate) == ("plateau", pytest.approx(2.694e-3, rel=1e-3))
    assert two_points.rate_range == pytest.approx((2.694e-3, 6.570e-3), rel=1e-3)
    report = lj.check_attractor(lj.models.cycle())
    assert law_of(report).rate == pytest.approx(report.bound - report.attractors[0].reward)
    # Some starts reach the optimum, but noise does not stay there. The trap earns nothing.
    assert gap_law(lj.models.conveyor()).rate_range == pytest.approx((0.0125, 0.0125))


@pytest.mark.parametrize(
    ("passive", "active", "rewards", "budget", "policy"),
    [
        (TWO.transitions[:, 0], TWO.transitions[:, 0], ([0, 1], [0, 1]), 0.3, "random"),
        ([[0.9, 0.1], [0, 1]], [[0.95, 0.05], [0, 1]], ([1, 0], [1, 0]), 0.3, "random"),  # all die
        (
            [[0, 1], [0, 1]],
            [[0.5, 0.5], [0.5, 0.5]],
            ([0, 0], [2, 1]),
            0.3,
            "lip",
        ),  # at most M ahead
        (
            [[1, 0], [0.4, 0.6]],
            [[0.75, 0.25], [0, 1]],
            ([2, 1], [0, 0]),
            0.2,
            "lip",
        ),  # M are pinned
        ([[0, 1], [0, 1]], [[1, 0], [1, 0]], ([2, 0], [0, 2]), 0.5, "lip"),
    ],
)
@pytest.mark.filterwarnings("ignore:all policies tie")
def test_no_loss_can_occur(passive, active, rewards, budget, policy):
    bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, *rewards), budget)
    assert [exact_gap(bandit, n, policy) for n in (7, 10, 11)] == pytest.approx([0] * 3, abs=1e-15)
    assert gap_law(bandit, policy).law == "zero"


def test_a_border_that_only_rounding_opens_has_no_law():
    passive = [[0, 0, 1], [1, 0, 0], [0.5, 0, 0.5]]
    active = [[0, 0, 1], [0, 1, 0], [0, 0.6, 0.4]]
    bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, [0, 1, 1], [2, 0, 2]), 0.5)
    assert exact_gap(bandit, 10) == 0 < exact_gap(bandit, 11)
    law = gap_law(bandit)
    assert (law.law, law.rate) == ("undetermined", None)
    assert "rounding" in law.evidence


@pytest.mark.parametrize(
    ("passive", "active", "rewards", "budget", "policy"),
    [
        (
            [[0, 0.25, 0.75], [0.4, 0.2, 0.4], [0, 0, 1]],
            [[0.6, 0.4, 0], [1, 0, 0], [1 / 3, 2 / 3, 0]],
            ([0, 2, 2], [2, 1, 0]),
            0.25,
            priority(order=[0, 1, 2]),
        ),
        (
            [[3 / 8, 3 / 8, 1 / 4], [0, 1, 0], [0, 1, 0]],
            [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
            ([0, 2, 2], [2, 2, 2]),
            5 / 6,
            "lip",
        ),
    ],
)
def test_a_border_that_is_touched_but_never_passed_gives_no_rate(
    passive, active, rewards, budget, policy
):
    bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, *rewards), budget)
    assert [exact_gap(bandit, n, policy) for n in (11, 12, 13)] == [0, 0, 0]
    law = gap_law(bandit, policy)
    assert (law.law, law.rate) == ("undetermined", None)
    assert "touches a border" in law.evidence


def test_a_plateau_too_low_to_resolve_is_not_called_exponential():
    bandit = lj.Bandit(redrawn([0.2, 0.8, 1e-18], [3, 2, 1]), 0.5)
    assert gap_law(bandit).law == "exponential"
    assert gap_law(bandit, priority(order=[2, 0, 1])).law == "undetermined"


def test_a_misranked_state_that_a_swing_can_fill_has_no_law():
    passive = [[0, 0, 1], [0.2, 0.8, 0], [0.2, 0.8, 0]]
    arm = lj.Arm.from_matrices(passive, [[0.2, 0.8, 0]] * 3, [0, 0, 0], [9, 2, 3])
    assert gap_law(lj.Bandit(arm, 0.5)).law == "exponential"
    assert "swing" in gap_law(lj.Bandit(arm, 0.5), priority(order=[0, 1, 2])).evidence


def test_the_law_is_no_surer_than_the_verdict():
    report = lj.check_attractor(lj.Bandit(TWO, 0.3))
    assert law_of(replace(report, verdict="undecided")).law == "undetermined"
    assert "not proved" in law_of(replace(report, verdict="supported")).evidence
    # A stable optimum beside a trap: either may hold the arms in the end.
    trap = report.attractors[0]._replace(points=np.array([[0.1, 0.9]]))
    law = law_of(replace(report, verdict="fails", attractors=(trap,)))
    assert (law.law, law.rate_range[0]) == ("undetermined", 0)


def test_bad_input():
    with pytest.raises(lj.LipjaxError, match="needs a priority policy"):
        gap_law(lj.Bandit(TWO, 0.3), "ftva")
    with pytest.raises(lj.LipjaxError, match="expected a Bandit"):
        gap_law(TWO)


def test_the_command():
    app = typer.Typer()
    app.command()(law_command.command)
    text = CliRunner().invoke(app, ["nonindexable", "--budget", "0.5"]).output
    assert "57.52 · N^−3/2 · exp(−0.000681741 N), within a factor of 2 from N ≈ 4,134" in text
    found = json.loads(CliRunner().invoke(app, ["cycle", "--json"]).output)
    assert (found["law"], found["prefactor"], found["onset"]) == ("plateau", None, None)
    assert found["rate"] == pytest.approx(0.009598, rel=1e-4)
