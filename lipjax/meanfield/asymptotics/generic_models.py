"""LIP's verdict and law on many generic models at once, as random arms nearly all are.

A generic model has one small type, positive transitions, an exact budget, and one split state with
no ties. `check_attractor` and `law_of` allow for everything else, at ten milliseconds a model. What
cannot be settled here is None, and is left to them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.meanfield.asymptotics.borders import LOWER, UPPER
from lipjax.meanfield.asymptotics.forecast import saddle_points
from lipjax.meanfield.asymptotics.forecast.systems import stacks, system_of
from lipjax.meanfield.attractors.verdict import Attractor, AttractorReport
from lipjax.policies import get
from lipjax.solve import Relaxation, priority_orders
from lipjax.solve.average import parametric_simplex

_MOST_STATES = 16
_WORK = 2e5  # bounds (products examined) × states³, for one model
_LONGEST_PRODUCT = 12
_MARGIN = 1e-6  # below 1. A piece's norm is at most 3, so no product rounds by nearly as much
_TOLERANCE = 1e-7  # of a rate
_FIRST_TILT = 0.3
_SAME_RATE = 1e-4  # borders this close in rate may both add to the prefactor


class ExponentialLaw(NamedTuple):
    """The gap tends to prefactor·N^−3/2·exp(−rate·N)."""

    rate: float
    prefactor: float


def relaxations(bandits: Sequence[Bandit]) -> list[Relaxation | None]:
    """What `relax` gives, to rounding, for those bandits that are generic."""
    by_size = defaultdict(list)
    for place, bandit in enumerate(bandits):
        arm = bandit.arms[0]
        is_simple = len(bandit.arms) == 1 and not (bandit.at_most or bandit.has_costs or arm.capped)
        if is_simple and 1 < arm.n_states <= _MOST_STATES and arm.transitions.all():
            by_size[arm.n_states].append(place)
    found: list[Relaxation | None] = [None] * len(bandits)
    for places in by_size.values():
        solved = parametric_simplex.solve(
            np.array([bandits[place].arms[0].transitions for place in places]),
            np.array([bandits[place].arms[0].rewards for place in places]),
            np.array([bandits[place].budget for place in places]),
        )
        for k in np.flatnonzero(solved.is_plain):
            subsidy = float(solved.subsidy[k])
            found[places[k]] = Relaxation(
                bandit=bandits[places[k]],
                bound=float(solved.bound[k]),
                subsidy=subsidy,
                subsidy_range=(subsidy, subsidy),
                gain=solved.gain[k : k + 1],
                flat_index=solved.lagrangian_index[k],
                flat_q_values=solved.q_values[k],
                flat_occupation=solved.occupation[k],
            )
    return found


def verdicts(generic: Sequence[Relaxation]) -> list[AttractorReport | None]:
    """For those of `relaxations`, where `contraction`'s proof in the L1 norm is short."""
    found: list[AttractorReport | None] = [None] * len(generic)
    sizes = np.array([len(own.flat_index) for own in generic])
    for size in np.unique(sizes).tolist():
        places = np.flatnonzero(sizes == size).tolist()
        index = np.array([generic[place].flat_index for place in places])
        moves = np.array([generic[place].bandit.arms[0].transitions for place in places])
        passive, change = moves[:, :, 0], moves[:, :, 1] - moves[:, :, 0]
        # [model, split state, state, next]
        acts = (index[:, None, :] > index[:, :, None])[..., None]
        pieces = passive[:, None] + acts * (change[:, None] - change[:, :, None])
        radii = np.abs(np.linalg.eigvals(pieces[index == 0] - 1 / size)).max(axis=1)
        for k in np.flatnonzero(_all_products_contract(pieces)):
            found[places[k]] = _proved(generic[places[k]], float(radii[k]))
    return found


def _all_products_contract(pieces: np.ndarray) -> np.ndarray:
    """[model]: whether each product of its pieces [model, piece, state, next] comes to contract."""
    count, size = pieces.shape[:2]
    first, second = np.triu_indices(size, 1)
    products, owners = pieces.reshape(-1, size, size), np.arange(count).repeat(size)
    work = np.zeros(count)
    for _ in range(_LONGEST_PRODUCT):
        norms = np.abs(products[:, first] - products[:, second]).sum(axis=2).max(axis=1) / 2
        is_open = norms > 1 - _MARGIN
        work += size**4 * np.bincount(owners[is_open], minlength=count)
        is_open &= work[owners] <= _WORK
        products = (products[is_open, None] @ pieces[owners[is_open]]).reshape(-1, size, size)
        owners = owners[is_open].repeat(size)
        if not len(owners):
            break
    return (work <= _WORK) & (np.bincount(owners, minlength=count) == 0)


def _proved(relaxation: Relaxation, radius: float) -> AttractorReport:
    point = relaxation.flat_occupation.sum(axis=1)
    return AttractorReport(
        bandit=relaxation.bandit,
        policy=get("lip"),
        verdict="proved",
        evidence="Every sequence of the map's pieces contracts in the L1 norm.",
        bound=relaxation.bound,
        reaches_bound=True,
        fixed_point=point,
        spectral_radius=radius,
        degenerate=False,
        attractors=(Attractor(1, relaxation.bound, 1.0, point[None], point),),
    )


@np.errstate(all="ignore")  # a saddle point that overflows is not found
def laws(generic: Sequence[Relaxation]) -> list[ExponentialLaw | None]:
    """For those with a global attractor. Both borders of the fixed point's piece lose, and the
    counts are affine up to them, so the law is that of the likelier one."""
    borders, systems = [], []
    for place, own in enumerate(generic):
        start = own.flat_occupation.sum(axis=1)
        system = system_of(own, priority_orders.lagrangian(own), start, np.inf)
        for side in UPPER, LOWER:
            if prices := [price for price in (side * own.flat_index).tolist() if price > 0]:
                borders.append((place, side, min(prices)))
                systems.append(system)
    by_border: list[list[ExponentialLaw | None]] = [[] for _ in generic]
    for members, stack in stacks(systems):
        sides = np.array([borders[member][1] for member in members])
        tilts, tolerances = np.full((2, len(members)), [[_FIRST_TILT], [_TOLERANCE]])
        # A saddle's variance is that of the tilt before its last, so a second search sharpens it.
        for _ in range(2):
            saddles = saddle_points.affine(stack, sides, tilts, tolerances)
            tilts = np.array([own.tilt if own else _FIRST_TILT for own in saddles])
        for member, saddle in zip(members, saddles, strict=True):
            place, _, price = borders[member]
            by_border[place].append(_law_of_border(saddle, price) if saddle else None)
    return [_likeliest(own) for own in by_border]


def _law_of_border(saddle: saddle_points.Saddle, price: float) -> ExponentialLaw:
    overshoot = np.exp(-saddle.tilt) / np.expm1(-saddle.tilt) ** 2
    return ExponentialLaw(saddle.rate, price * overshoot / np.sqrt(2 * np.pi * saddle.variance))


def _likeliest(by_border: list[ExponentialLaw | None]) -> ExponentialLaw | None:
    known = sorted(law for law in by_border if law)
    if len(known) < len(by_border):
        return None
    is_contested = len(known) > 1 and known[1].rate < (1 + _SAME_RATE) * known[0].rate
    return None if is_contested else known[0]
