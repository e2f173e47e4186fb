import os
from dataclasses import dataclass
from pathlib import Path

import pytest
import xarray as xr

import lipjax as lj
from lipjax.batch.execution import execute
from lipjax.batch.plan import Duration, Job, Plan

JOB = Job(
    lambda about, cells: xr.concat([cell for cell in cells if cell is not None], "case"),
    xr.Dataset.to_dataframe,
)


@dataclass(frozen=True)
class Square:
    number: int

    @property
    def label(self):
        return f"square of {self.number}"

    key = label

    def memory(self):
        return 0

    def duration(self):
        return Duration(100.0 * self.number, "it is large")

    def run(self, saved):
        yield from ()
        return xr.Dataset({"square": self.number**2})


def squares(*numbers, out=None):
    plan = Plan(JOB, {"kind": "squares", "model": "numbers"}, [*map(Square, numbers)])
    return execute([plan], out)[plan.name].square.values.tolist()


@pytest.mark.filterwarnings("error::lipjax.LipjaxWarning")
def test_a_long_run_is_announced_unless_it_is_stored(tmp_path):
    assert squares(1, 2) == [1, 4]
    with pytest.warns(lj.LipjaxWarning, match="about 15 minutes.* square of 6: it is large"):
        squares(3, 6, out=tmp_path)
    assert squares(3, 6, 1, out=tmp_path) == [9, 36, 1]


def test_an_unreadable_cell_is_not_called_damaged(tmp_path, monkeypatch):
    def forbidden(path):
        raise PermissionError(13, os.strerror(13))

    squares(2, out=tmp_path)
    monkeypatch.setattr(Path, "read_bytes", forbidden)
    with pytest.warns(lj.LipjaxWarning, match=r"cannot be read \(Permission denied\)") as caught:
        assert squares(2, out=tmp_path) == [4]
    assert not any("damaged" in str(warning.message) for warning in caught)
