"""The index that `dqn` learned on a vector of features, as plain layers that a result can hold.

`weights` lists each layer's matrix [input, output] and then its bias. Every layer but the last is
followed by max(·, 0). The first takes the state as it is, and the last gives the index.
"""

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lipjax.checks import as_floats
from lipjax.errors import LipjaxError

if TYPE_CHECKING:
    import xarray as xr


class Layer(NamedTuple):
    matrix: np.ndarray  # [seed, input, output]
    bias: np.ndarray  # [seed, 1, output]


def packed(layers: list[Layer]) -> tuple[np.ndarray, list[int]]:
    """The weights [seed, weight], and the widths of the input and of each layer."""
    parts = [part.reshape(len(part), -1) for layer in layers for part in layer]
    return np.hstack(parts), [*(layer.matrix.shape[1] for layer in layers), 1]


def _unpacked(weights: np.ndarray, widths: list[int]) -> list[Layer]:
    layers = []
    for inputs, outputs in pairwise(widths):
        own, weights = np.hsplit(weights, [(inputs + 1) * outputs])
        own = own.reshape(-1, inputs + 1, outputs)
        layers.append(Layer(own[:, :-1], own[:, -1:]))
    return layers


def network_index(result: "xr.Dataset", states: ArrayLike) -> np.ndarray:
    """[seed, state]: the learned index of `states` [state, feature].

    `result` is from `learn` on a function whose states are vectors of features.
    """
    if "weights" not in getattr(result, "variables", ()):
        raise LipjaxError("this result holds no network. With numbered states, see result['index']")
    weights, widths = result["weights"].values, result["widths"].values.tolist()
    values = as_floats(states, "states")
    if values.ndim == 0 or np.prod(values.shape[1:]) != widths[0]:
        raise LipjaxError(
            f"states must have the shape [state, {widths[0]} features], not {values.shape}"
        )
    values = values.reshape(len(values), widths[0])
    *hidden, last = _unpacked(np.atleast_2d(weights), widths)
    for layer in hidden:
        values = np.maximum(values @ layer.matrix + layer.bias, 0)
    index = (values @ last.matrix + last.bias)[..., 0]
    return index if weights.ndim == 2 else index[0]
