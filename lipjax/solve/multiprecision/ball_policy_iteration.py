"""One arm's MDP in as many bits as it needs, for arms that double precision cannot vouch for.

Numbers are Arb's balls: a midpoint, and a radius that is sure to hold the exact value. So every
comparison that a solve acts on is certain. A ball that holds zero counts as a tie if its radius is
far below anything in the model. Otherwise the solve starts again with twice the bits.

Policies are compared as in `markov.policy_iteration`. This module loads python-flint, so import it
only where needed.
"""

import math
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from flint import arb, ctx

from lipjax.bandit import Arm
from lipjax.solve import memo
from lipjax.solve.markov.chain import rarity_bits
from lipjax.solve.markov.gth_elimination import (
    ONE,
    ZERO,
    GthFactors,
    Row,
    Vector,
    elimination_order,
)
from lipjax.solve.markov.policy_iteration import OptimalValues, TooFewBits
from lipjax.solve.multiprecision.acceleration import Extrapolation, Policy
from lipjax.solve.multiprecision.work_limits import MOST_BITS
from lipjax.solve.progress import Progress
from lipjax.solve.tolerances import Scales

_SPARE_BITS = 256  # beyond those that the model's own range takes
_RESOLVED_SHARE = 4  # a tie's radius is below 2^(−bits / this), relative to the least reward
_USES_OF_AN_ENTRY = 8  # multiplications by each transition in the solves after an elimination
_VECTORS = 8  # in a `BallValues`
_BALL_BYTES = 100  # of a ball, without its midpoint's digits

_lock = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Arb's precision is shared by the whole process, so one thread at a time sets it."""
    with _lock:
        before, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = before


class AffineVector(NamedTuple):
    """Something that is affine in the subsidy, for each state."""

    worth: Vector
    slope: Vector

    def at(self, subsidy: arb) -> Vector:
        return [
            worth + subsidy * slope for worth, slope in zip(self.worth, self.slope, strict=True)
        ]

    def total(self, subsidy: arb) -> arb:
        return sum(self.worth, ZERO) + subsidy * sum(self.slope, ZERO)


class LaurentTerm(NamedTuple):
    """One coefficient of a policy's Laurent series."""

    value: Vector
    advantage: Vector  # of acting


class BallValues(NamedTuple):
    """What a deterministic policy is worth."""

    policy: Policy
    gain: AffineVector
    bias: AffineVector
    gain_advantage: AffineVector | None  # None with one closed class, where it is zero
    advantage: AffineVector  # Q(x,1) − Q(x,0)


class BallMdp:
    def __init__(self, arm: Arm, order: list[int], work: int) -> None:
        self.name = arm.name
        self.size = arm.n_states
        self.work = work  # multiplications to evaluate one policy
        self.rewards = arm.rewards
        self._order = order
        self._key = memo.fingerprint(arm.transitions, arm.rewards)
        self._rows = [_rows(arm.transitions[:, action]) for action in (0, 1)]
        self._neighbours = [
            {*passive, *active} for passive, active in zip(*self._rows, strict=True)
        ]
        self._changes: dict[int, list[list[tuple[int, arb]]]] = {}  # by precision
        self.scales = Scales.of(arm.rewards[None])
        least = float(self.scales.least[0]) or 1.0
        self._unit = arb(min(least, 1.0))
        largest = max(float(np.abs(arm.rewards).max()), 1.0)
        self.reward_bits = math.ceil(math.log2(largest) - math.log2(min(least, 1.0)))
        self.rarity_bits = rarity_bits(arm.transitions)

    @classmethod
    def within(cls, arm: Arm, most: float) -> "BallMdp | None":
        """The arm, unless evaluating one policy takes more than `most` multiplications."""
        solving = _USES_OF_AN_ENTRY * int(np.count_nonzero(arm.transitions))
        if solving > most:
            return None
        planned = elimination_order(arm.transitions.sum(axis=1) > 0, most - solving)
        if planned is None:
            return None
        order, eliminating = planned
        return cls(arm, order, eliminating + solving)

    @property
    def bits(self) -> int:
        """Where to start. Values grow as large as the rarest event is rare, and then cancel."""
        return min(_SPARE_BITS + 2 * self.reward_bits + self.rarity_bits, MOST_BITS)

    @staticmethod
    def ball(number: float | arb) -> arb:
        return arb(number)

    def resolution(self) -> arb:
        return self._unit * arb(2) ** -(ctx.prec // _RESOLVED_SHARE)

    def chain(self, active: tuple[float, ...]) -> GthFactors:
        """The chain under a policy of booleans, or of probabilities of acting."""
        rows = []
        for passive_row, active_row, chance in zip(*self._rows, active, strict=True):
            if chance in (0, 1):
                rows.append(active_row if chance else passive_row)
                continue
            resting = ONE - chance
            row = {y: resting * p for y, p in passive_row.items()}
            for y, p in active_row.items():
                row[y] = row.get(y, ZERO) + chance * p
            rows.append(row)
        return GthFactors(rows, self._order)

    def change(self, values: Vector) -> Vector:
        """(P1 − P0) values."""
        if ctx.prec not in self._changes:
            pairs = enumerate(zip(*self._rows, strict=True))
            self._changes[ctx.prec] = [_difference(x, *rows) for x, rows in pairs]
        changes = []
        for row in self._changes[ctx.prec]:
            total = ZERO
            for y, p in row:
                total += p * values[y]
            changes.append(total)
        return changes

    def series(
        self, chain: GthFactors, policy: Policy, rewards: np.ndarray
    ) -> Iterator[LaurentTerm]:
        """Term by term, the Laurent series of a policy's value and of the advantage of acting,
        for `rewards` [state, action]."""
        listed = rewards.tolist()
        earned = [arb(own[acts]) for own, acts in zip(listed, policy, strict=True)]
        gain, term = chain.gain_and_bias(earned)
        yield LaurentTerm(gain, [ZERO] * self.size if chain.unichain else self.change(gain))
        later = self.change(term)
        advantage = [d + r1 - r0 for d, (r0, r1) in zip(later, listed, strict=True)]
        yield LaurentTerm(term, advantage)
        while True:
            _, bias = chain.gain_and_bias(term)
            term = [-value for value in bias]
            yield LaurentTerm(term, self.change(term))

    def subsidy_series(self, chain: GthFactors, policy: Policy) -> Iterator[LaurentTerm]:
        """The same for one unit of subsidy."""
        return self.series(chain, policy, np.tile([1.0, 0.0], (self.size, 1)))

    def evaluate(self, policy: Policy) -> BallValues:
        size = _VECTORS * self.size * (_BALL_BYTES + ctx.prec // 8)
        key = "precise", self._key, ctx.prec, bytes(policy)
        return memo.recall(key, lambda: self._evaluate(policy), size)

    def _evaluate(self, policy: Policy) -> BallValues:
        chain = self.chain(policy)
        worths = self.series(chain, policy, self.rewards)
        slopes = self.subsidy_series(chain, policy)
        gain, gain_advantage = _next_term(worths, slopes)
        bias, advantage = _next_term(worths, slopes)
        if chain.unichain:
            return BallValues(policy, gain, bias, None, advantage)
        return BallValues(policy, gain, bias, gain_advantage, advantage)

    def optimise(self, values: BallValues, subsidy: arb, progress: Progress) -> BallValues:
        """An optimal policy at `subsidy`, by policy iteration."""
        extrapolation = Extrapolation(self._neighbours)
        tried: set[Policy] = set()
        since_guess: set[Policy] = set()
        while values.policy not in since_guess:
            tried.add(values.policy)
            since_guess.add(values.policy)
            progress.show(f"solving arm {self.name!r} in {ctx.prec:,}-bit arithmetic")
            better = self._improve(values, subsidy)
            if better == values.policy:
                return values
            guess = extrapolation.guess(values.policy, better)
            if guess != better and guess not in tried:
                tried.add(guess)
                guessed = self.evaluate(guess)
                if not guessed.gain.total(subsidy) < values.gain.total(subsidy):
                    values = guessed
                    since_guess.clear()
                    continue
                extrapolation.retreat()
            values = self.evaluate(better)
        raise TooFewBits  # only a difference that was taken for a tie can lead in a circle

    def _improve(self, values: BallValues, subsidy: arb) -> Policy:
        resolution = self.resolution()
        signs = [0] * self.size
        if values.gain_advantage is not None:
            signs = [sign(term, resolution) for term in values.gain_advantage.at(subsidy)]
        terms = zip(signs, values.advantage.at(subsidy), strict=True)
        return improved(values.policy, [own or sign(term, resolution) for own, term in terms])

    def limit(self, active: np.ndarray, start: int) -> np.ndarray:
        return self.rounded(self.chain(tuple(active.tolist())).limit(start))

    def optimal_values(self, values: BallValues, subsidy: arb) -> OptimalValues:
        """The results of one type, rounded to double precision."""
        bias = values.bias.at(subsidy)
        none = np.zeros((1, self.size))
        return OptimalValues(
            gain=self.rounded(values.gain.at(subsidy))[None],
            value=self.rounded([own - bias[0] for own in bias])[None],
            advantage=self.rounded(values.advantage.at(subsidy))[None],
            slope=self.rounded(values.advantage.slope)[None],
            error=none,
            value_error=none[:, 0],
            unichain=np.array([values.gain_advantage is None]),
        )

    def rounded(self, values: Vector) -> np.ndarray:
        resolution = self.resolution()
        return np.array([rounded(value, resolution) for value in values])


def _next_term(
    worths: Iterator[LaurentTerm], slopes: Iterator[LaurentTerm]
) -> tuple[AffineVector, AffineVector]:
    """The next term of the value and of the advantage, from the series of their two parts."""
    worth, slope = next(worths), next(slopes)
    return AffineVector(worth.value, slope.value), AffineVector(worth.advantage, slope.advantage)


def sign(value: arb, resolution: arb) -> int:
    if value > ZERO:
        return 1
    if value < ZERO:
        return -1
    if not value.rad() < resolution:
        raise TooFewBits
    return 0


def rounded(value: arb, resolution: arb) -> float:
    """The nearest double, which is exactly 0 for a ball that holds it."""
    if value.rel_accuracy_bits() < 64 and not value.rad() < resolution:
        raise TooFewBits
    return float(value) if sign(value, resolution) else 0.0


def improved(policy: Policy, signs: list[int]) -> Policy:
    """Each state takes the better action, and keeps its own in a tie."""
    pairs = zip(policy, signs, strict=True)
    return tuple(acts if advantage == 0 else advantage > 0 for acts, advantage in pairs)


def _rows(matrix: np.ndarray) -> list[Row]:
    """Rows of doubles sum to 1 only to rounding. The chance of staying takes up the difference.

    That could split a tie if the state never stays, or if other states have the same row. In such
    a row the largest entry takes it up.
    """
    laws = []
    for row in matrix:
        (targets,) = row.nonzero()
        laws.append(tuple(zip(targets.tolist(), row[targets].tolist(), strict=True)))
    uses = Counter(laws)
    rows = []
    with precision(_SPARE_BITS):
        for x, law in enumerate(laws):
            given = dict(law)
            balls = {y: arb(p) for y, p in law}
            if x not in given or uses[law] > 1:
                largest = max(given, key=given.__getitem__)
                balls[largest] = (balls[largest] + ONE - sum(balls.values(), ZERO)).mid()
            balls.pop(x, None)
            rows.append(balls)
    return rows


def _difference(x: int, passive: Row, active: Row) -> list[tuple[int, arb]]:
    """Row x of P1 − P0. The chance of staying is whatever makes a row sum to exactly 1."""
    row = {y: active.get(y, ZERO) - passive.get(y, ZERO) for y in passive | active}
    row[x] = -sum(row.values(), ZERO)
    return [(y, p) for y, p in row.items() if not p.is_zero()]
