"""What a log's rows mean, against a log small enough to list its transitions."""

import datetime
from collections import Counter

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lipjax as lj
from lipjax.formats.logs import observations

# Ann misses period 3, and Bob begins one period after her last.
IDS, PERIODS = ["ann"] * 5 + ["bob"] * 3, np.array([0, 1, 2, 4, 5, 6, 7, 8])
STATES, ACTIONS = list("abbabaab"), [0, 1, 0, 0, 1, 1, 0, 0]
STEPS = Counter({("a", 0, "b"): 3, ("b", 1, "b"): 1, ("a", 1, "a"): 1})


def frame(time=PERIODS, **changes):
    columns = {"id": IDS, "time": time, "state": STATES, "action": ACTIONS, "reward": range(8)}
    return pd.DataFrame(columns | changes)


def steps(source, **options):
    log = observations.read(source, **options)
    labels, seen = [label for own in log.states for label in own], log.moved >= 0
    parts = zip(log.state[seen], log.action[seen], log.moved[seen], strict=True)
    return Counter((labels[x], u, labels[y]) for x, u, y in parts)


def dates(form, start="2024-01-27", every="D"):
    return pd.date_range(start, periods=9, freq=every)[PERIODS].strftime(form)


@pytest.mark.parametrize(
    "time",
    [
        PERIODS,
        PERIODS - 4.0,
        dates("%Y-%m-%d"),
        dates("%Y%m%d"),
        dates("%d/%m/%Y"),
        dates("%m/%d/%Y", every="W"),
        dates("%d.%m.%Y", every="28D"),
        dates("%d %b %Y", every="ME"),
        dates("%d-%b-%y"),
        dates("%d-%b-%y", "2023-09-01", "MS"),
        dates("%B %d, %Y", every="QS"),
        dates("%Y-%m", "2023-10", "MS"),
        dates("%Y-%m-%d", every="YS"),
        dates("%Y-%m-%d %I:%M %p", every="6h"),
        [f"{day}T{9 + k % 3}:{7 * k:02}:00" for k, day in enumerate(dates("%Y-%m-%d"))],
        pd.date_range("2024-03-28", periods=9, tz="Europe/Paris")[PERIODS],
        pd.date_range("2024-10-27", periods=9, freq="h", tz="Europe/Paris")[PERIODS],
    ],
    ids=lambda time: str(time[1]),
)
def test_a_missed_period_breaks_a_trajectory(time, tmp_path):
    shuffled = frame(time).sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "log.csv", index=False)
    assert steps(shuffled) == steps(tmp_path / "log.csv") == STEPS
    assert observations.read(shuffled).breaks == 1


def test_a_workbook_and_a_european_csv(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["ID", "Date", "State", "Action", "Reward"])
    for who, day, *rest in frame().to_numpy(object):
        book.active.append([who, datetime.date(2024, 1, 1) + datetime.timedelta(7 * day), *rest])
    book.save(tmp_path / "log.xlsx")
    frame(reward=np.arange(8) / 4).to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    assert steps(tmp_path / "log.xlsx") == steps(tmp_path / "log.csv") == STEPS
    assert observations.read(tmp_path / "log.xlsx").period == "7 days"
    assert observations.read(tmp_path / "log.csv").reward.tolist() == [k / 4 for k in range(8)]


def test_a_period_can_be_given():
    assert steps(frame(7 * PERIODS), period=7) == STEPS
    visits = [f"2024-{1 + month:02}-{3 + 5 * (month % 4):02}" for month in PERIODS]
    assert steps(frame(visits), period="month") == STEPS
    with pytest.warns(lj.LipjaxWarning, match="most often times are 2 apart"):
        assert steps(frame([0, 1, 3, 5, 7, 0, 2, 4])) == {("a", 0, "b"): 1}


@pytest.mark.parametrize("form", ["%d%m%Y", "%m%d%Y", "%m%Y", "%d%m%y", "%m%y"])
def test_a_year_is_not_taken_for_a_step(form):
    months = pd.date_range("2023-01", periods=24, freq="MS")
    log = {"id": "ann", "time": months.strftime(form), "state": "a", "action": 0, "reward": 1}
    with pytest.raises(lj.LipjaxError, match=r"dates with the year last.*--period 1"):
        observations.read(log)


def test_counts_that_could_spell_dates():
    assert steps(frame(PERIODS + 197)) == STEPS
    assert steps(frame([240129, 240130, 240131, 240202, 240203, 240301, 240302, 240303])) == STEPS
    assert steps(frame([101, 102, 103, 201, 202, 301, 302, 303]), period=1) == STEPS


def test_months_that_begin_again_each_year():
    def by_month(months, years):
        return frame(months, year=years).rename(columns={"time": "month"})

    years = 2023 + (PERIODS + 9) // 12
    with pytest.raises(lj.LipjaxError, match="'month' seems to begin again each year"):
        observations.read(by_month((PERIODS + 9) % 12 + 1, years))
    assert steps(by_month(PERIODS + 10, years)) == STEPS
    assert steps(by_month(PERIODS + 1, [2023] * 5 + [2024] * 3)) == STEPS


def test_empty_cells():
    with pytest.warns(lj.LipjaxWarning, match=r"rows 1 \(1 in all\) have no state"):
        assert steps(frame(state=["a", "NA", *STATES[2:]])).total() == 3
    with pytest.warns(lj.LipjaxWarning, match=r"rows 0 \(1 in all\) have no action"):
        assert steps(frame(action=[None, *ACTIONS[1:7], None])).total() == 4
    with pytest.warns(lj.LipjaxWarning, match="no reward, and count only as transitions"):
        assert steps(frame(reward=["NA", *range(7)])) == STEPS


def test_other_spellings():
    assert steps(frame(action=["0E+00", "1,0", "no", "FALSE", "1", "Active", "0.0", "0"])) == STEPS
    with pytest.warns(lj.LipjaxWarning, match=r"look alike, .* 'A\.' and 'a'"):
        observations.read(frame(state=["A.", *STATES[1:]]))


def test_next_states_as_pandas_shifts_them():
    log = frame(state=[10, 2, 2, 10, 2, 10, 10, 2])
    log["next_state"] = log.groupby("id").state.shift(-1)
    assert observations.read(log).states == [("2", "10")]
    assert steps(log).total() == 6


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (frame(dates("%d/%m/%Y", "2024-02-01")), "ambiguous date: .* 2024-02-01 or 2024-01-02"),
        (frame(dates("%d/%m/%y", "2024-01-13")), "ambiguous date"),
        (frame(["13/01/2024", *dates("%m/%d/%Y")[1:]]), "row 0: .* not written in the same form"),
        (frame(["2024-02-30", *dates("%Y-%m-%d")[1:]]), "row 0: .* neither a whole number nor"),
        (frame(["today", *dates("%Y-%m-%d")[1:]]), "row 0: .* neither a whole number nor"),
        (frame(dates("%y-%b-%d")), "ambiguous date: .* 2027-01-24 or 2024-01-27"),
        (frame(PERIODS / 2), "row 1: the time is neither"),
        (frame([None, *PERIODS[1:]]), "row 0: the time is empty"),
        (frame([0, 1, 2, 1, 5, 6, 7, 8]), "row 3: duplicate: id 'ann' has the same time on row 1"),
        (frame([0] * 8, next_state=STATES), "duplicate"),
        (frame(2 * PERIODS), r"no two rows of one id are a period \(1\) apart.*--period"),
        (frame([f"2024-01-{d:02}" for d in (1, 8, 15, 22, 23, 1, 8, 15)]), "how long a period"),
        (frame(id=range(8)), "no id has two rows"),
        (frame().drop(columns="time"), "Missing: time"),
        (frame().drop(columns="reward"), "--rewards"),
        (frame().rename(columns={"time": "week"}).assign(day=1), "columns day, week could be"),
        (frame(type=list("xxyxxyyy")), "row 2: id 'ann' has the type 'y', but had 'x'"),
        (frame(action=[2] * 8), "action is '2'"),
        (frame(state=["#REF!"] * 8), "error value"),
        (frame(next_state=STATES, count=[-1] * 8), "the count is not a whole number"),
        (frame(next_state=STATES, probability=1), "a model and not a log"),
        (5, "does not make a table"),
    ],
)
def test_what_cannot_be_read(log, message):
    with pytest.raises(lj.LipjaxError, match=message):
        observations.read(log)


def test_rewards_by_state():
    bare = frame().drop(columns="reward")
    assert observations.read(bare, rewards={"b": 2, "a": -1}).by_state.tolist() == [-1, 2]
    for rewards, message in (
        ({"a": 1}, "leave out the states 'b'"),
        ({"a": 1, "B": 0}, "Did you mean 'b'"),
        ({"a": 1, "b": np.nan}, "not a finite number"),
        ([0, 1], "a number for each state"),
    ):
        with pytest.raises(lj.LipjaxError, match=message):
            observations.read(bare, rewards=rewards)


def test_an_hour_is_not_taken_for_the_period(cli, tmp_path):
    dates = (np.datetime64("2024-01-01") + 7 * PERIODS).astype(str)
    hours = 12 - np.arange(8)
    with pytest.raises(lj.LipjaxError, match="time, date could be the time"):
        steps(frame(hours, date=dates))
    assert steps(frame([f"{hour}:30" for hour in hours], date=dates)) == STEPS
    frame().to_csv(tmp_path / "log.csv", index=False)
    assert "`estimate` makes a model" in cli("index", tmp_path / "log.csv", "--budget", 0.3).err
