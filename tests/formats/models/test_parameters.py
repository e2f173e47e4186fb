import pytest

import lipjax as lj
from lipjax.formats.models import parameters
from lipjax.models import BUILT_IN


def test_values():
    found = parameters.parse(["cap=100", "p = 0.9, 1/2", "max-time=1e1", "shares=auto", "w=30%"])
    assert found == {"cap": 100, "p": [0.9, 0.5], "max_time": 10, "shares": None, "w": 0.3}
    single = parameters.parse(["cap=7", "p=0.5", "w=1", "shares=1"])
    assert [arm.n_states for arm in lj.load("restart", **single).arms] == [7]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("restart", ["cap"], "NAME=VALUE"),
        ("restart", ["cap="], "a value is missing"),
        ("restart", ["cap=many"], "--set cap: 'many' is not a number"),
        ("restart", ["cap=1", "cap=2"], "given twice"),
        ("restart", ["budget=0.2"], "Use --budget"),
        ("restart", ["caps=9"], "Did you mean 'cap'"),
        ("cycle", ["cap=9"], "unknown parameter of cycle"),
        ("deadline", ["penalty=0,2"], "penalty must be one finite number"),
        ("conveyor", ["forward=2"], "forward is a probability"),
    ],
)
def test_bad_settings(model, settings, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.load(model, **parameters.parse(settings))


def test_the_listed_defaults_can_be_typed_back(cli):
    lines = cli("models").out.split("\n\n")[1].splitlines()[2:]
    listed = {
        model["name"]: model["parameters"] for model in cli("models", "--json").json["models"]
    }
    assert list(listed) == list(BUILT_IN)
    assert [line.split()[0] for line in lines] == [name for name in listed if listed[name]]
    for name, *settings in map(str.split, lines):
        assert parameters.parse(settings) == listed[name]
        assert lj.load(name, **listed[name]) == lj.load(name)


def test_a_schedule_takes_settings(cli, tmp_path):
    (tmp_path / "s.csv").write_text("id,state\na,1\nb,5+\nc,2\n")
    settings = ["--set", "p=0.9", "--set", "w=1", "--set", "cap=5"]
    outcome = cli("schedule", "restart", tmp_path / "s.csv", "--active", 1, "--json", *settings)
    assert outcome.json["active"] == ["b"]
