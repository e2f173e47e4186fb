import json
import os

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from lipjax.cli import main

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_compilation_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def peer():
    """markovianbandit-pkg, without the change to NumPy's error settings that importing it makes."""
    with np.errstate():
        import markovianbandit

    def whittle(arm):
        p, r = arm.transitions.copy(), arm.rewards.copy()
        model = markovianbandit.restless_bandit_from_P0P1_R0R1(p[:, 0], p[:, 1], r[:, 0], r[:, 1])
        return model.whittle_indices() if model.is_indexable() else None

    return whittle


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


@pytest.fixture
def cli(capsys):
    """The command line, run in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
