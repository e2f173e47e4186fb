"""What a reader finds in a model file."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from lipjax.bandit import Arm


class Contents(NamedTuple):
    """The arguments of a `Bandit`, which checks them. None for those that the file leaves out."""

    arms: list[Arm]
    budget: float | None = None
    shares: ArrayLike | None = None
    at_most: bool | None = None
    name: str | None = None
