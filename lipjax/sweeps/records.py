"""What every job records of its model and of how it was run."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from lipjax.bandit import Bandit, Criterion
from lipjax.batch.plan import FORMAT_VERSION, About, versions
from lipjax.errors import LipjaxWarning
from lipjax.formats.models import arrays, documents
from lipjax.policies import Problem
from lipjax.solve import relax

_EMBEDDED_ENTRIES = 5000  # a model with more probabilities is recorded by its hash and its file


def about(kind: str, bandit: Bandit | None, seed: int, settings: Mapping[str, object]) -> About:
    """The attributes of a result."""
    record: About = {"kind": kind, "format_version": FORMAT_VERSION, "seed": seed}
    record |= {f"{name}_version": version for name, version in versions().items()}
    record["settings"] = json.dumps(settings)
    if bandit is not None:
        record |= {"model": bandit.name, "model_digest": bandit.digest}
        record |= {"budget": budget_values([bandit])[0], "at_most": int(bandit.at_most)}
        if bandit.has_costs:
            record["actions"] = json.dumps(bandit.arms[0].actions)
        if not bandit.criterion.long_run:
            record |= {"criterion": str(bandit.criterion), **bandit.criterion.given}
        if sum(block.transitions.size for block in bandit.blocks) <= _EMBEDDED_ENTRIES:
            record["model_json"] = documents.encode(bandit).decode()
    return record


def criterion_of(record: Mapping[str, object]) -> Criterion:
    """From a result's attributes. With neither of its keys, as in release 0.1.0, the long run."""
    return Criterion.checked(*(record.get(key) for key in Criterion._fields))


def model_files(bandits: Iterable[Bandit]) -> dict[str, Callable[[], bytes]]:
    """The inputs of a `Plan`."""
    return {f"models/{own.digest[:32]}.npz": partial(arrays.encode, own) for own in bandits}


def budget_text(budget: ArrayLike) -> str:
    """One number or several, or the text that `budget_values` made of them."""
    return budget if isinstance(budget, str) else ", ".join(f"{x:g}" for x in np.ravel(budget))


def budget_values(bandits: Sequence[Bandit]) -> list[float] | list[str]:
    """For a column of a result: numbers, or text if any model has several budgets."""
    if all(len(bandit.budgets) == 1 for bandit in bandits):
        return [bandit.budget for bandit in bandits]
    return [budget_text(bandit.budget) for bandit in bandits]


def model_label(name: str, budget: ArrayLike) -> str:
    return f"{name} (budget {budget_text(budget)})"


def bandit_label(bandit: Bandit) -> str:
    label = model_label(bandit.name, bandit.budget)
    return label if bandit.criterion.long_run else f"{label}, {bandit.criterion}"


def state_labels(bandit: Bandit) -> dict[str, tuple[str, list[str]]]:
    """Coordinates for a dimension `state` over the flat states."""
    return {
        "type": ("state", [arm.name for arm in bandit.arms for _ in arm.states]),
        "label": ("state", [label for arm in bandit.arms for label in arm.states]),
    }


def relaxation_notes(bandit: Bandit) -> tuple[str, ...]:
    """What `relax` warns of, for a result to keep."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LipjaxWarning)
        relax(bandit)
    return tuple(str(own.message) for own in caught if issubclass(own.category, LipjaxWarning))


@lru_cache(maxsize=16)
def _problem(digest: str, bandit: Bandit, n_arms: int) -> Problem:
    return Problem.of(bandit, n_arms)


def problem_of(bandit: Bandit, n_arms: int) -> Problem:
    """Shared by the cells of all policies at one N."""
    return _problem(bandit.digest, bandit, n_arms)
