"""Logs as programmes keep them give the transitions of the plain one."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

import lipjax as lj
from lipjax.formats.logs import observations
from lipjax.formats.logs.observations import Conventions

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
RNG = np.random.default_rng(0)
IDS, TIME = np.divmod(np.arange(80), 10)
PLAIN = pd.DataFrame({"id": IDS, "time": TIME, "state": RNG.choice(["a", "b"], 80)})
PLAIN = PLAIN.assign(action=RNG.integers(2, size=80), reward=RNG.integers(3, size=80))
JITTER = RNG.integers(-2, 3, 80)


def steps(source, period=None, **conventions):
    log = observations.read(source, period=period, conventions=Conventions(**conventions))
    seen = log.moved >= 0
    parts = log.arm, log.state, log.action, log.moved, np.nan_to_num(log.reward, nan=-1)
    return log.states, np.column_stack(parts)[seen].tolist()


def days(offsets, start="2024-12-02"):
    return np.datetime64(start) + offsets


def twice_a_day(start):
    local = pd.Timestamp(start) + pd.to_timedelta(12 * TIME, "h")
    return local.tz_localize("Europe/Paris")


@pytest.mark.parametrize(
    ("time", "period"),
    [
        (days(7 * TIME + 2 + JITTER), "week"),
        (days(7 * TIME + JITTER), "week"),  # due on Mondays, so on both sides of the border
        (days(7 * TIME + IDS + JITTER), "week"),  # each on a weekday of their own
        (days(14 * TIME + JITTER), "2 weeks"),
        (days(7 * TIME + JITTER), 7),
        (days(91 * TIME + 9 * JITTER, "2024-01-01"), "quarter"),
        (days(365 * TIME + 30 * JITTER, "2010-06-01"), "year"),
        (TIME + JITTER / 10, 1),
        (TIME / 4, "0.25"),
        (pd.DatetimeIndex(days(7 * TIME)).strftime("%G-W%V"), None),
        ([f"{2023 + t // 4}Q{1 + t % 4}" for t in TIME], None),
        (twice_a_day("2024-03-29 08:00"), None),
        (twice_a_day("2024-10-25 08:00").tz_convert("UTC"), None),
        (twice_a_day("2024-10-25 08:00"), "12h"),
        (
            twice_a_day("2024-03-29 09:00") - pd.to_timedelta(240 * (TIME % 2) + JITTER, "min"),
            "12 hours",
        ),
    ],
)
def test_times(time, period):
    log = PLAIN.assign(time=time)
    assert steps(log, period) == steps(PLAIN)
    assert not observations.read(log, period=period).endings.early.any()


def test_other_columns_of_times():
    assert steps(PLAIN.assign(year=2011 + TIME).drop(columns="time")) == steps(PLAIN)
    assert steps(PLAIN.rename(columns={"time": "week"}), "week") == steps(PLAIN)
    clock = np.where(TIME % 2, "8:00 pm", "8:00 am")
    assert steps(PLAIN.assign(date=days(TIME // 2), time=clock)) == steps(PLAIN)


@pytest.mark.parametrize(
    ("time", "period", "message"),
    [
        (days(TIME), "week", "most rows share their period"),
        (days(TIME), 7, "no two rows"),
        (TIME, "12h", "needs dates"),
        (TIME, 0, "above 0"),
        (TIME + 0.5, None, "give --period"),
    ],
)
def test_periods_that_do_not_fit(time, period, message):
    with pytest.raises(lj.LipjaxError, match=message):
        steps(PLAIN.assign(time=time), period)


def test_blank_rows_are_as_if_not_there():
    blank = pd.DataFrame({"id": IDS, "time": 2 * TIME + 1})
    log = pd.concat([PLAIN.assign(time=2 * TIME), blank, pd.DataFrame({"id": [0]})])
    assert steps(log, 2) == steps(PLAIN)


@pytest.mark.parametrize("name", ["state", "action", "reward"])
def test_codes_for_missing_values(name, tmp_path):
    def coded(code):
        column = PLAIN[name].astype(object).mask(np.arange(80) % 9 == 4, code)
        PLAIN.assign(**{name: column}).to_csv(tmp_path / "log.csv", index=False)
        return tmp_path / "log.csv"

    right = steps(coded(""))
    for code in ".", ".a", r"\N", "?", "-":
        assert steps(coded(code)) == right
    assert steps(coded(-99.0), missing=("-99",)) == steps(coded("DK"), missing=("dk",)) == right
    if name != "action":
        with pytest.warns(lj.LipjaxWarning, match="sometimes -99.*--missing=-99"):
            steps(coded(-99))


@pytest.mark.filterwarnings("error")
def test_what_only_looks_like_a_code():
    assert steps(PLAIN.assign(state=PLAIN.state.map({"a": "+", "b": "-"})))[0] == [("+", "-")]
    steps(PLAIN.assign(reward=20 + np.arange(80)))


def test_named_actions():
    for labels in ("none", "call"), ("1", "0"), ("", "sms"), ("-", "x"):
        log = PLAIN.assign(action=np.array(labels)[PLAIN.action])
        assert steps(log, actions=labels) == steps(PLAIN)
    with pytest.raises(lj.LipjaxError, match="--actions none,call"):
        steps(log.assign(action="call"))
    with pytest.raises(lj.LipjaxError, match="More than two actions need"):
        steps(PLAIN.assign(action=TIME % 3))
    with pytest.raises(lj.LipjaxError, match=r"3 actions are named.*--costs"):
        lj.estimate(PLAIN, 0.2, actions=["none", "sms", "call"])


def test_an_action_that_precedes_its_state():
    log = PLAIN.assign(action=PLAIN.groupby("id").action.shift(1))
    assert steps(log, action_precedes=True) == steps(PLAIN)
    shifted, plain = (
        own.assign(reward=(own.state == "b") - own.action / 4) for own in (log, PLAIN)
    )
    assert steps(shifted, action_precedes=True) == steps(plain)


def test_features_by_id():
    age = np.where(TIME == 0, np.nan, 30 + IDS + (TIME > 5))
    log = PLAIN.assign(Age=age, month=np.where(IDS < 4, "May ", "june"))[::-1]
    with pytest.warns(lj.LipjaxWarning, match="'age' can change within an id"):
        found = observations.read(log, conventions=Conventions(features=("age", "month"))).features
    assert found["age"].tolist() == list(range(30, 38))
    assert found["month"].tolist() == ["may"] * 4 + ["june"] * 4


@pytest.mark.parametrize("suffix", ["parquet", "dta", "csv.gz", "csv.bz2", "csv.xz", "zip"])
def test_other_kinds_of_file(suffix, tmp_path):
    path, log = tmp_path / f"log.{suffix}", PLAIN.astype({"state": "category"})
    if suffix == "parquet":
        pytest.importorskip("pyarrow")
        log.to_parquet(path)
    elif suffix == "dta":
        log.to_stata(path, write_index=False)
    else:
        log.to_csv(path, index=False)
    assert steps(path) == steps(PLAIN)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(lj.LipjaxError, match=r"cannot be unpacked|not a readable"):
        steps(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pickle.dumps([1]), "a Python pickle"),
        (b"$FL2@(#) IBM SPSS", "an SPSS file"),
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "an R data file"),
        (b"SQLite format 3\0", "an SQLite database"),
        (bytes(range(1, 200)), "a binary file"),
        (b"id,state_1,state_2,action_1,action_2\nx,a,b,0,1\n", "one row for each id and period"),
    ],
)
def test_what_is_no_log_is_named(data, message, tmp_path):
    (tmp_path / "log.csv").write_bytes(data)
    with pytest.raises(lj.LipjaxError, match=message):
        steps(tmp_path / "log.csv")


def test_a_word_among_a_features_numbers():
    log = PLAIN.assign(age=np.where(IDS == 0, "refused", (30 + IDS).astype(str)))
    with pytest.warns(lj.LipjaxWarning, match="read as categories, because it has 'refused'"):
        steps(log, features=("age",))
    named = Conventions(features=("age",), missing=("refused",))
    found = observations.read(log, conventions=named).features["age"]
    np.testing.assert_array_equal(found, [np.nan, *range(31, 38)])
