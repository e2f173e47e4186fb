"""What a reader finds in a model file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lipjax.bandit import Arm
from lipjax.bandit.arm import altered, initial_laws
from lipjax.formats.models.fit_record import FitRecord


class ModelContents(NamedTuple):
    """The arguments of a `Bandit`, which checks them. None for those that the file leaves out."""

    arms: list[Arm]
    budget: float | list[float] | None = None
    shares: ArrayLike | None = None
    at_most: bool | None = None
    name: str | None = None
    horizon: float | None = None
    discount: float | None = None
    record: FitRecord | None = None


def with_initial_laws(arms: Sequence[Arm], laws: Sequence[np.ndarray]) -> list[Arm]:
    """The arms with these initial laws [state]. One that is all NaN stands for none."""
    found = list(arms)
    alike: dict[tuple[str, ...], list[int]] = {}  # so that a cohort is checked in one batch
    for k, law in enumerate(laws):
        if not np.isnan(law).all():
            alike.setdefault(arms[k].states, []).append(k)
    for members in alike.values():
        checked = initial_laws([laws[k] for k in members], [arms[k] for k in members])
        for k, law in zip(members, checked, strict=True):
            found[k] = altered(arms[k], initial=law)
    return found
