"""An arm for each id: its type's pooled arm, moved by its features and then by its own history."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.cohorts import design_matrix, empirical_bayes, pooled, ridge
from lipjax.cohorts.design_matrix import TermKinds
from lipjax.cohorts.pooled import ArmParameters, EntryLayout, FittedArms, PooledFit, ratio
from lipjax.formats import size_limits
from lipjax.formats.logs.observations import Log
from lipjax.formats.models.fit_record import Coefficients, DesignCoding

# Coefficients of one regression. Past this it does without bends and products, and then each state
# is fitted by itself.
_MOST_COEFFICIENTS = 500
_MOST_COUNT = 10**9  # beside more, the prior is lost to rounding

# By type, subject and first state.
Regressions = dict[tuple[int, str, int], ridge.RidgeFit]


class People(NamedTuple):
    """The ids of a log, and how they are to be told apart."""

    layout: EntryLayout  # of their arms
    shift: np.ndarray  # [id]: from its type's flat states to its own
    fold: np.ndarray  # [id]
    terms: np.ndarray | None  # [id, term], if they have features
    kinds: TermKinds
    by_history: bool

    @classmethod
    def of(
        cls,
        log: Log,
        types: EntryLayout,
        design: DesignCoding | None,
        by_history: bool,
    ) -> "People":
        size_limits.check_sizes(types.sizes[log.type_of_id])
        layout = EntryLayout.of(types.sizes[log.type_of_id])
        shift = (layout.offsets - types.offsets[log.type_of_id]).astype(np.int32)
        terms, kinds = None, TermKinds(np.zeros(0, int), np.zeros((0, 0), bool))
        if design is not None:
            size_limits.check("transitions in one row", int(log.weight.max()), _MOST_COUNT)
            terms, kinds = design_matrix.terms(design, log.features), TermKinds.of(design)
        return cls(layout, shift, shuffled(len(log.ids)) % ridge.N_FOLDS, terms, kinds, by_history)

    def type_states(self) -> np.ndarray:
        """[flat state of the ids]: the same state of their type."""
        return np.arange(self.layout.sizes.sum()) - self.shift.repeat(self.layout.sizes)

    def own(self, log: Log) -> Log:
        """The log in the flat states of the ids' arms."""
        shift = self.shift[log.arm]
        moved = np.where(log.moved < 0, -1, log.moved + shift)
        return log._replace(state=log.state + shift, moved=moved)


def shuffled(count: int) -> np.ndarray:
    """The numbers below `count`, in a random order that is always the same."""
    return np.random.Generator(np.random.Philox(1)).permutation(count)


class PersonalFit(NamedTuple):
    arms: FittedArms
    coefficients: list[Coefficients | None]  # [type]
    regressions: Regressions


def predicted(
    p: np.ndarray, r: np.ndarray, coefficients: Coefficients, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The transitions and rewards of people with these terms, from their pooled arm's."""
    logits = np.tensordot(coefficients.logits, terms, (2, 1))  # people last, for quick sums
    own = p[..., None] * np.exp(logits - logits.max(axis=2, keepdims=True))
    own /= own.sum(axis=2, keepdims=True)
    change = ((own - p[..., None]) * coefficients.effects[..., None]).sum(axis=2)
    if coefficients.slopes.any():
        change += coefficients.slopes @ terms.T
    return np.moveaxis(own, -1, 0), r + np.moveaxis(change, -1, 0)


class _Seen(NamedTuple):
    """One type's share of a log."""

    counts: np.ndarray  # [id, state, action, next]
    paid: np.ndarray  # [id, state, action]: transitions with a reward
    sums: np.ndarray  # of what the pooled arm leaves unexplained of those rewards
    squares: np.ndarray
    unseen: np.ndarray  # bool [state, action]: those that do what the other action does
    free: np.ndarray  # bool [state]: those that people may leave at rates of their own

    def mirrored(self, values: np.ndarray, axis: int) -> np.ndarray:
        """With each unseen action's values replaced by the other's. Actions are on this axis."""
        unseen = self.unseen.reshape(self.unseen.shape + (1,) * (values.ndim - axis - 1))
        return np.where(unseen, np.flip(values, axis), values) if unseen.any() else values


def fit(log: Log, people: People, typical: PooledFit, regressions: Regressions) -> PersonalFit:
    """Earlier `regressions` give their strengths. Others choose their own."""
    layout, types, own = people.layout, typical.arms.layout, people.own(log)
    counts, rewards = pooled.count(own, layout), _unexplained(log, own, layout, typical)
    regressions, parts = dict(regressions), []
    by_type = np.argsort(log.type_of_id, kind="stable")
    for k, members in enumerate(np.split(by_type, np.bincount(log.type_of_id).cumsum()[:-1])):
        places, kind = layout.places(members), types.places(np.array([k]))
        free = typical.free[kind.flat[0]]
        visits = typical.arms.visits[kind.rows[0]]
        paid, sums, squares = (part[places.rows] for part in rewards)
        seen = _Seen(
            counts=counts[places.entries] * free[:, None, None],
            paid=paid,
            sums=sums,
            squares=squares,
            unseen=(visits == 0) & (visits[:, ::-1] > 0),
            free=free,
        )
        effects = typical.rewards.effect[kind.entries[0]]
        one = _TypeFit(k, seen, people, members, typical, effects, regressions)
        parts.append((places, kind, one))

    def assembled(pooled_arms: ArmParameters, rng: np.random.Generator | None) -> ArmParameters:
        model = ArmParameters(np.empty(len(layout.row_of)), np.empty(len(layout.arm_of)))
        for places, kind, one in parts:
            p, r = pooled_arms.p[kind.entries[0]], pooled_arms.r[kind.rows[0]]
            model.p[places.entries], model.r[places.rows] = one.arms(p, r, rng)
        return model

    def draw(rng: np.random.Generator) -> ArmParameters:
        return assembled(typical.arms.draw(rng), rng)

    arms = FittedArms(layout, assembled(typical.arms.model, None), layout.by_row(counts), draw)
    return PersonalFit(arms, [one.coefficients(None) for _, _, one in parts], regressions)


def _unexplained(log: Log, own: Log, layout: EntryLayout, typical: PooledFit) -> list[np.ndarray]:
    """[own row]: the number of rewards, and the sum and the sum of squares of their noise."""
    n_rows = len(layout.arm_of)
    if not typical.rewards.error.any():
        return [np.zeros(n_rows)] * 3
    used = (log.moved >= 0) & ~np.isnan(log.reward) & typical.free[log.state]
    row, weight = rows.of(log.state, log.action)[used], log.weight[used]
    effect = typical.rewards.effect[typical.arms.layout.entry(row, log.moved[used])]
    rest = log.reward[used] - typical.rewards.mean[row] - effect
    rest[np.abs(rest) <= pooled.ROUNDING * np.abs(typical.rewards.mean).max()] = 0
    row = rows.of(own.state, own.action)[used]
    return [np.bincount(row, weight * rest**power, n_rows) for power in range(3)]


# Writes a regression's coefficients, or with a generator a draw of them, into their places.
_Writer = Callable[[Coefficients, np.random.Generator | None], None]


class _TypeFit:
    """The ids of one type."""

    def __init__(
        self,
        number: int,
        seen: _Seen,
        people: People,
        members: np.ndarray,
        typical: PooledFit,
        effects: np.ndarray,
        regressions: Regressions,
    ) -> None:
        self._number, self._seen, self._regressions = number, seen, regressions
        self._terms = None if people.terms is None else people.terms[members]
        self._fold, self._kinds = people.fold[members], people.kinds
        self._effects = seen.mirrored(effects, 1)
        kind = typical.arms.layout.places(np.array([number]))
        p, r = typical.arms.model.p[kind.entries[0]], typical.arms.model.r[kind.rows[0]]
        self._writers: list[_Writer] = []
        if self._terms is not None:
            self._fit_transitions(self._terms, p, typical.imagined[kind.entries[0]])
            self._fit_rewards(self._terms)
        self._moves = self._offsets = None
        if people.by_history:
            expected, _ = self.arms(p, r, None)
            self._moves = empirical_bayes.of_transitions(seen.counts, expected)
            if seen.squares.any():
                self._offsets = self._own_rewards()

    def coefficients(self, rng: np.random.Generator | None) -> Coefficients | None:
        if self._terms is None:
            return None
        shape = *self._seen.unseen.shape, len(self._kinds.degrees)
        found = Coefficients(np.zeros((*shape, shape[0])), np.zeros(shape), self._effects)
        for write in self._writers:
            write(found, rng)
        return Coefficients(*(self._seen.mirrored(part, 1) for part in found))

    def arms(
        self, p: np.ndarray, r: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Everyone's transitions and rewards, from the pooled arm's. With a generator, a draw."""
        seen, coefficients = self._seen, self.coefficients(rng)
        if coefficients is None or self._terms is None:
            p, r = np.broadcast_to(p, seen.counts.shape), np.broadcast_to(r, seen.paid.shape)
        else:
            p, r = predicted(p, r, coefficients, self._terms)
        if self._moves is not None:
            change = self._moves.usual if rng is None else self._moves.draw(rng)
            own = empirical_bayes.shifted(p, seen.mirrored(change, 2) * seen.free[:, None, None])
            p, r = own, r + ((own - p) * self._effects).sum(axis=3)
        if self._offsets is not None:
            r = r + seen.mirrored(
                self._offsets.usual if rng is None else self._offsets.draw(rng), 2
            )
        return p, r

    def _own_rewards(self) -> empirical_bayes.Departures:
        paid, sums, squares = self._seen.paid, self._seen.sums, self._seen.squares
        if (coefficients := self.coefficients(None)) and self._terms is not None:
            known = np.tensordot(self._terms, coefficients.slopes, (1, 2))
            sums, squares = sums - paid * known, squares - 2 * known * sums + paid * known**2
        return empirical_bayes.of_rewards(paid, sums, np.maximum(squares, 0))

    def _groups(self, states: np.ndarray, width: int) -> tuple[list[np.ndarray], np.ndarray]:
        """The states that are fitted together, and the terms that they use."""
        for degree in 2, 1:
            used = np.flatnonzero(self._kinds.degrees <= degree)
            if rows.count(len(states)) * width * len(used) <= _MOST_COEFFICIENTS:
                return [states] if len(states) else [], used
        return list(states[:, None]), used

    def _ridge(self, name: str, states: np.ndarray, regression: ridge.Regression) -> ridge.RidgeFit:
        key = self._number, name, int(states[0])
        found = regression.fit(self._regressions.get(key))
        self._regressions[key] = found
        return found

    def _fit_transitions(self, terms: np.ndarray, p: np.ndarray, imagined: np.ndarray) -> None:
        counts = self._seen.counts
        reached = counts.sum(axis=(0, 2)) > 0  # [state, next]
        states = np.flatnonzero(reached.sum(axis=1) > 1)
        groups, used = self._groups(states, int(reached.any(axis=0).sum()) - 1)
        # The prior's imagined observations are those of one more person, who is average.
        terms = np.vstack([terms, self._kinds.degrees == 0]).take(used, axis=1)
        fold = np.append(self._fold, ridge.N_FOLDS)
        for group in groups:
            basis, samples = ridge.contrasts(reached[group].any(axis=0)), []
            for x, u in ((x, u) for x in group for u in range(rows.N_ACTIONS)):
                own = np.vstack([counts[:, x, u], imagined[x, u] * counts[:, x, u].any()])
                there = np.flatnonzero(own.any(axis=1))
                samples.append(ridge.multinomial(terms[there], there, own[there], p[x, u], basis))
            regression = ridge.Regression(samples, self._kinds.take(used), basis.shape[1], fold)
            self._writers.append(
                _logit_writer(self._ridge("moves", group, regression), group, used, basis)
            )

    def _fit_rewards(self, terms: np.ndarray) -> None:
        paid, sums, squares = self._seen.paid, self._seen.sums, self._seen.squares
        scale = np.sqrt(ratio(squares.sum(axis=(0, 2)), paid.sum(axis=(0, 2))))
        groups, used = self._groups(np.flatnonzero(scale > 0), 1)
        for group in groups:
            samples = []
            for x, u in ((x, u) for x in group for u in range(rows.N_ACTIONS)):
                there = np.flatnonzero(paid[:, x, u])
                own = sums[there, x, u] / scale[x], paid[there, x, u]
                samples.append(ridge.normal(terms[there][:, used], there, *own))
            regression = ridge.Regression(samples, self._kinds.take(used), 1, self._fold)
            found = self._ridge("rewards", group, regression)
            self._writers.append(_slope_writer(found, group, used, scale[group]))


def _logit_writer(
    found: ridge.RidgeFit, states: np.ndarray, terms: np.ndarray, basis: np.ndarray
) -> _Writer:
    def write(into: Coefficients, rng: np.random.Generator | None) -> None:
        theta = found.coefficients if rng is None else found.draw(rng)
        logits = (basis @ theta).swapaxes(1, 2).reshape(len(states), rows.N_ACTIONS, len(terms), -1)
        into.logits[np.ix_(states, np.arange(rows.N_ACTIONS), terms)] = logits

    return write


def _slope_writer(
    found: ridge.RidgeFit, states: np.ndarray, terms: np.ndarray, scale: np.ndarray
) -> _Writer:
    def write(into: Coefficients, rng: np.random.Generator | None) -> None:
        theta = found.coefficients if rng is None else found.draw(rng)
        slopes = scale[:, None, None] * theta.reshape(len(states), rows.N_ACTIONS, -1)
        into.slopes[np.ix_(states, np.arange(rows.N_ACTIONS), terms)] = slopes

    return write
