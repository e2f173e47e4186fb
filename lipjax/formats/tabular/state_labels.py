"""States that a table writes in two ways, as 0 and 0.0."""

import numpy as np
import pandas as pd

from lipjax.formats.tabular import cells
from lipjax.formats.tabular.columns import Column


def unified(
    types: np.ndarray, states: Column, actions: np.ndarray, targets: Column
) -> tuple[Column, Column]:
    """The states and next states, with 0.0 turned into 0 in each type that uses both.

    They stay two states where each has rows of its own under the same action. `types` and
    `actions` are [row].
    """
    texts = list(dict.fromkeys(states.texts + targets.texts))
    wholes = [cells.as_whole(text) for text in texts]
    if len(set(wholes)) == len(texts):
        return states, targets
    labels = pd.Index(list(dict.fromkeys(texts + wholes)), dtype=object)
    whole_of = labels.get_indexer(wholes)
    # From here on arrays are [side, row], with the states above the next states.
    spelt = np.array([labels.get_indexer(side.texts)[side.codes] for side in (states, targets)])
    whole = whole_of[spelt]
    group = types.astype(np.int64) * len(labels) + whole
    spellings = pd.Series(spelt.ravel()).groupby(group.ravel()).nunique()
    with_rows = pd.Series(spelt[0]).groupby([group[0], actions]).nunique()
    apart = with_rows.index.get_level_values(0)[with_rows > 1]
    merged = np.isin(group, spellings.index[spellings > 1].difference(apart))
    columns = []
    for side in np.where(merged, whole, spelt):
        codes, used = pd.factorize(side)
        columns.append(Column(codes, labels[used].tolist()))
    return columns[0], columns[1]
