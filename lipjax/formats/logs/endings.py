"""Where each id's rows end, and how ordinary its absence from the rest of the log is."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.formats.logs.periods import Steps
from lipjax.formats.tabular.columns import Column


class Endings(NamedTuple):
    """Each id's last observation."""

    state: np.ndarray  # [id]: flat
    row: np.ndarray  # [id]: in the `Log`, or −1 if it has no action
    early: np.ndarray  # bool [id]: whether it came before the end of the log
    gap_chance: np.ndarray  # [id]: that one who remains is absent for as long as it has been

    @classmethod
    def of(cls, ids: Column, steps: Steps, used: np.ndarray, state: np.ndarray) -> "Endings":
        place = np.bincount(ids.codes).cumsum() - 1
        last = steps.order[place]
        row = np.cumsum(used[steps.order], dtype=np.int32)[place] - 1
        return cls(state[last], np.where(used[last], row, -1), steps.early, steps.gap_chance)

    def with_stateless(
        self, ids: list[str], all_ids: list[str], all_steps: Steps, notes: list[str]
    ) -> "Endings":
        """A row with no state still shows that its id was there. `all_steps` include such rows."""
        place = pd.Index(all_ids).get_indexer(pd.Index(ids))
        early = self.early & all_steps.early[place]
        if padded := np.count_nonzero(self.early & ~early & (self.gap_chance == 0)):
            notes.append(
                f"{padded:,} ids end in rows with no state, for longer than any break, and are "
                f"taken to remain. If they dropped out, remove those rows"
            )
        return self._replace(early=early, gap_chance=all_steps.gap_chance[place])
