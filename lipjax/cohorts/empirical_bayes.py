"""One arm for each id, shrunk towards its type's by empirical Bayes.

An id's row is taken to be drawn from Dirichlet(κ·m), where m is its type's. So its estimate is
(counts + κ·m)/(visits + κ). Both are fitted to the Dirichlet-multinomial likelihood of all ids,
with one κ for each type and action: small where people differ, and large where they are alike.
An id's rewards get a normal offset in each row, whose variance is fitted by moments.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln, softmax

from lipjax import rows
from lipjax.cohorts import pooled
from lipjax.cohorts.pooled import ArmParameters, EntryLayout, FittedArms, Rewards, ratio
from lipjax.formats import size_limits
from lipjax.formats.logs.observations import Log

# κ is the posterior mean of its logarithm over these values. A maximum would be arbitrary where the
# log says little of it, as when each id is seen once.
_STRENGTHS = np.geomspace(0.1, 1e4, 51)
# Draws take the spread between ids, 1/√(κ + 1), to be uniform beforehand. Equal weights would
# favour the many values at which ids are all alike, and give errors that are too small.
_EVEN_SPREAD = _STRENGTHS / (_STRENGTHS + 1) ** 1.5
_ROUNDS = 20  # of fitting κ and m in turn


class _Family(NamedTuple):
    """The ids' layout, and where each of its places is in their types'."""

    layout: EntryLayout
    row: np.ndarray  # [own row]
    entry: np.ndarray  # [own entry]
    shift: np.ndarray  # [id]: from its type's flat states to its own

    @classmethod
    def of(cls, types: EntryLayout, type_of: np.ndarray) -> "_Family":
        size_limits.check_sizes(types.sizes[type_of])
        own = EntryLayout.of(types.sizes[type_of])
        shift = own.offsets - types.offsets[type_of]
        row = np.arange(len(own.arm_of)) - rows.of(shift, 0)[own.arm_of]
        entry = np.arange(len(own.row_of)) + (types.begins[row] - own.begins)[own.row_of]
        return cls(own, row, entry, shift)


class _Census(NamedTuple):
    """So many ids have this count, above 0, at this place of their type's."""

    place: np.ndarray
    amount: np.ndarray
    ids: np.ndarray

    @classmethod
    def of(cls, place: np.ndarray, counts: np.ndarray) -> "_Census":
        pairs = pd.DataFrame({"place": place[counts > 0], "amount": counts[counts > 0]})
        found = pairs.groupby(["place", "amount"]).size()
        place, amount = (found.index.get_level_values(level).to_numpy() for level in range(2))
        return cls(place, amount, found.to_numpy())

    def log_rising(self, weights: np.ndarray) -> np.ndarray:
        """Its term of the log-likelihood, for the Dirichlet's weight at each of its places."""
        return self.ids * (gammaln(self.amount + weights) - gammaln(weights))


class _Strength(NamedTuple):
    """What the log shows of κ."""

    posterior: np.ndarray  # [value, group], where a group is a type and an action
    group: np.ndarray  # [entry of the types]

    def usual(self) -> np.ndarray:
        """[entry of the types]."""
        return np.exp(np.log(_STRENGTHS) @ self.posterior)[self.group]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """[entry of the types]."""
        sums = (_EVEN_SPREAD[:, None] * self.posterior).cumsum(axis=0)
        passed = sums[:-1] < sums[-1] * rng.random(sums.shape[1])
        return _STRENGTHS[passed.sum(axis=0)][self.group]


def _strength(types: EntryLayout, m: np.ndarray, entries: _Census, visits: _Census) -> _Strength:
    action = np.arange(len(types.arm_of)) % rows.N_ACTIONS
    group, n_groups = rows.of(types.arm_of, action), rows.count(len(types.sizes))
    likelihood = np.zeros((len(_STRENGTHS), n_groups))
    for own, k in zip(likelihood, _STRENGTHS, strict=True):
        moves = entries.log_rising(k * m[entries.place])
        own += np.bincount(group[types.row_of[entries.place]], moves, n_groups)
        own -= np.bincount(group[visits.place], visits.log_rising(np.asarray(k)), n_groups)
    return _Strength(softmax(likelihood, axis=0), group[types.row_of])


def _evidence(types: EntryLayout, weights: np.ndarray, entries: _Census) -> np.ndarray:
    """[entry]: what the counts are worth as evidence on m. An id's repeats count for less.

    Normalised, this is the fixed-point step for m in Minka, *Estimating a Dirichlet distribution*.
    """
    own = weights[entries.place]
    worth = entries.ids * own * (digamma(entries.amount + own) - digamma(own))
    return np.bincount(entries.place, worth, len(types.row_of))


class _Offsets(NamedTuple):
    """How each id's rewards differ from its type's. Each is [own row]."""

    mean: np.ndarray
    error: np.ndarray


def _offsets(log: Log, own: Log, types: EntryLayout, family: _Family, rewards: Rewards) -> _Offsets:
    n_rows = len(family.row)
    used = (log.moved >= 0) & ~np.isnan(log.reward)
    row, weight = rows.of(log.state, log.action)[used], log.weight[used]
    rest = log.reward[used] - rewards.mean[row] - rewards.effect[types.entry(row, log.moved[used])]
    row = rows.of(own.state, own.action)[used]
    seen = np.bincount(row, weight, n_rows)
    mean = ratio(np.bincount(row, weight * rest, n_rows), seen)
    within = np.bincount(row, weight * (rest - mean[row]) ** 2, n_rows)
    kind = types.arm_of[family.row]

    def of_type(values: np.ndarray) -> np.ndarray:
        return np.bincount(kind, values)[kind]

    # Unless some id repeats a row, noise cannot be told from a difference between ids.
    freedom = of_type(np.maximum(seen - 1, 0))
    noise = ratio(of_type(within), freedom)
    between = ratio(of_type(seen * mean**2) - noise * of_type(seen > 0), of_type(seen))
    between = np.where(freedom > 0, np.maximum(between, 0), 0)
    trust = ratio(seen * between, seen * between + noise)
    return _Offsets(trust * mean, np.sqrt(between * (1 - trust)))


def fit(
    log: Log, types: EntryLayout, counts: np.ndarray, rewards: Rewards, smoothing: float
) -> FittedArms:
    """`counts` and `rewards` are the types'."""
    assert log.arm is not None
    family = _Family.of(types, log.type_of_id)
    layout, shift = family.layout, family.shift[log.arm]
    own = log._replace(
        state=log.state + shift, moved=np.where(log.moved < 0, -1, log.moved + shift)
    )
    own_counts = pooled.count(own, layout)
    visits = layout.by_row(own_counts)
    by_entry, by_row = _Census.of(family.entry, own_counts), _Census.of(family.row, visits)
    evidence, imagined = counts, pooled.prior(types, smoothing)
    for _ in range(_ROUNDS):
        m = types.normalised(evidence + imagined)
        strength = _strength(types, m, by_entry, by_row)
        evidence = _evidence(types, strength.usual() * m, by_entry)
    centre = pooled.fit(types, evidence, rewards, smoothing)
    offsets = _offsets(log, own, types, family, rewards)
    effect = rewards.effect[family.entry]
    seen_p = types.normalised(counts)[family.entry]  # at which the type's mean reward was earned

    def weights(typical: ArmParameters, kappa: np.ndarray) -> np.ndarray:
        return own_counts + (kappa * typical.p)[family.entry]

    def earning(typical: ArmParameters, p: np.ndarray) -> np.ndarray:
        """An id's reward follows its own chances of each next state."""
        basis = seen_p + (typical.p - centre.model.p)[family.entry]
        return typical.r[family.row] + layout.by_row((p - basis) * effect) + offsets.mean

    p = layout.normalised(weights(centre.model, strength.usual()))

    def draw(rng: np.random.Generator) -> ArmParameters:
        typical = centre.draw(rng)
        other = layout.dirichlet(rng, weights(typical, strength.draw(rng)), p)
        return ArmParameters(other, rng.normal(earning(typical, other), offsets.error))

    return FittedArms(layout, ArmParameters(p, earning(centre.model, p)), visits, draw)
