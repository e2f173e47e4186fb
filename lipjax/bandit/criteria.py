"""What is maximised: the long-run average, or a weighted mean over the steps of an episode."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from lipjax.errors import LipjaxError, checked_integer

MAX_HORIZON = 10**6
CUT_OFF = 1e-10  # the share of all weight that is left where a discounted episode ends
_NEGLIGIBLE = 1e-7  # of a weighted mean: what may be missing from it after the cut-off


class Criterion(NamedTuple):
    """Steps 0 … `horizon` − 1 have the weights `discount`ᵗ. With neither, it is the long run."""

    horizon: int | None = None
    discount: float | None = None

    @classmethod
    def checked(cls, horizon: object, discount: object) -> "Criterion":
        steps = None if horizon is None else checked_integer("the horizon", horizon, 1, MAX_HORIZON)
        factor = checked_discount(discount)
        if steps is None and factor is None and discount is not None:
            raise LipjaxError(
                "a discount of 1 needs a horizon. For the long-run average, give no discount"
            )
        return cls(steps, factor)

    @property
    def long_run(self) -> bool:
        return self.horizon is None and self.discount is None

    @property
    def given(self) -> dict[str, float]:
        """The fields that are set, as files and results hold them."""
        return {key: value for key, value in self._asdict().items() if value is not None}

    @property
    def n_steps(self) -> int:
        """The length of an episode."""
        if self.discount is None:
            assert self.horizon is not None, "the long run has no episodes"
            return self.horizon
        felt = math.ceil(math.log(CUT_OFF) / math.log(self.discount))
        return min(felt, self.horizon or felt)

    @property
    def factor(self) -> float:
        """The weight of a step, relative to the one before."""
        return self.discount or 1.0

    def weights(self) -> np.ndarray:
        """[step], summing to 1."""
        weights = self.factor ** np.arange(self.n_steps)
        return weights / weights.sum()

    def cut_off_note(self, sizes: np.ndarray) -> list[str]:
        """A warning, if amounts of these `sizes` [step] grow so fast that the cut-off shows."""
        was_cut = self.discount is not None and self.n_steps != self.horizon
        if not was_cut or not CUT_OFF * sizes[-1] > _NEGLIGIBLE * (self.weights() @ sizes):
            return []
        return [
            f"with {self}, only the first {self.n_steps:,} steps are counted, but the rewards grow "
            f"so fast that later ones still matter. The figures are for those first steps alone"
        ]

    def __str__(self) -> str:
        return ", ".join(f"{key} {value}" for key, value in self.given.items()) or "average reward"


def checked_discount(discount: object) -> float | None:
    """None for no discount, which 1 also means."""
    if discount is None:
        return None
    is_number = isinstance(discount, numbers.Real) and not isinstance(discount, bool)
    if not is_number or not 0 < (factor := float(discount)) <= 1:  # type: ignore[arg-type]
        raise LipjaxError(
            f"the discount is the weight of a step relative to the one before, so it must be a "
            f"number above 0 and at most 1, not {discount!r}"
        )
    return None if factor == 1 else factor
