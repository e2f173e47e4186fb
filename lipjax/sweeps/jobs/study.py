"""A study: grids of sweeps, surveys, learning runs and verdicts, described in a TOML file."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from lipjax.bandit import Bandit, Criterion
from lipjax.batch.execution import execute
from lipjax.batch.plan import Plan, Refused
from lipjax.batch.store import Store
from lipjax.errors import LipjaxError, checked_integer, unknown, within
from lipjax.formats import load
from lipjax.formats.models import documents
from lipjax.formats.models.load_save import call_with
from lipjax.learning import Settings
from lipjax.learning.settings import choose
from lipjax.models import BUILT_IN, random_arm
from lipjax.policies import get
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.jobs.attractor import RandomArms, plan_verdicts
from lipjax.sweeps.jobs.learn import job
from lipjax.sweeps.jobs.learn.job import plan_learning
from lipjax.sweeps.jobs.survey import plan_survey
from lipjax.sweeps.jobs.sweep import N_ARMS, plan_sweep
from lipjax.sweeps.records import model_label

if TYPE_CHECKING:
    from distributed import Client

Study = str | os.PathLike[str] | Mapping[str, Any]
_SHARED = ("model", "budget", "at_most")
_RUN = ("steps", "seeds", "seed")
_GAPS = (*_SHARED, "policy", "n_arms", "mean_field", *(f.name for f in fields(Options)))
_KEYS = {
    "sweep": (*_GAPS, *Criterion._fields),
    "survey": _GAPS,
    "learn": (
        *_SHARED,
        "algorithm",
        "n_arms",
        *_RUN,
        "preset",
        *(f.name for f in fields(Settings)),
    ),
    "attractor": (*_SHARED, "policy", "seed"),
}


def run_study(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> dict[str, xr.Dataset]:
    """Run a study, given as a TOML file or as the same structure. Returns its results by name.

    With `out` the same call resumes. If cells fail, the rest finish and `CellsFailed` is raised.
    """
    return execute(plan_study(study), out, client, progress)


def dry_run(study: Study, out: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """A row for each `cell`, with its estimated `bytes` of memory and its `status`."""
    rows: list[tuple[str, float, str]] = []
    for cell in {cell.key: cell for plan in plan_study(study) for cell in plan.cells}.values():
        stored = out is not None and Store(out).cell(cell.key) is not None
        try:
            rows.append((cell.label, cell.memory(), "stored" if stored else "to do"))
        except LipjaxError as error:
            rows.append((cell.label, float("nan"), "stored" if stored else f"refused: {error}"))
    return pd.DataFrame(rows, columns=["cell", "bytes", "status"])


def plan_study(study: Study) -> list[Plan]:
    path = Path("study" if isinstance(study, Mapping) else study)
    plans: list[Plan] = []
    with within(path):
        sections = study if isinstance(study, Mapping) else documents.parse(path, toml=True)
        for kind, entries in sections.items():
            if kind not in _KEYS:
                raise unknown("section", kind, _KEYS)
            for number, entry in enumerate(_many(entries), 1):
                with within(f"[[{kind}]] number {number}"):
                    plans += _plans(kind, entry, path.parent)
        if not plans:
            raise LipjaxError("it has no [[sweep]], [[survey]], [[learn]] or [[attractor]] section")
    return plans


def _many(value: Any) -> list[Any]:
    if isinstance(value, list | tuple) and not value:
        raise LipjaxError("a list is empty")
    return list(value) if isinstance(value, list | tuple) else [value]


def _plans(kind: str, given: Any, folder: Path) -> list[Plan]:
    if not isinstance(given, Mapping):
        raise LipjaxError("expected a table of settings")
    for key in given.keys() - set(_KEYS[kind]):
        if key in Criterion._fields:
            raise LipjaxError(
                f"this section is for the long-run average reward only, so it takes no {key}"
            )
        raise unknown("key", key, _KEYS[kind])
    if "model" not in given:
        raise LipjaxError("it names no model")
    entry = dict(given)
    varied = ("budget", *Criterion._fields) if kind == "sweep" else ("budget",)
    names, budgets = _many(entry.pop("model")), entry.pop("budget", None)
    others = [_many(entry.pop(key, None)) for key in varied[1:]]
    grid = [
        (model, *values)
        for model in names
        for values in itertools.product(_budgets(model, folder, budgets), *others)
    ]
    at_most = entry.pop("at_most", None)
    models = [
        _model(model, folder, at_most=at_most, **dict(zip(varied, values, strict=True)))
        for model, *values in grid
    ]
    if kind == "attractor":
        policies = [get(name) for name in _many(entry.get("policy", "lip"))]
        if any(policy is not get(policy.name) for policy in policies):
            raise LipjaxError(
                "this section takes built-in policies. Use check_attractor for others"
            )
        return [plan_verdicts(models, policies, checked_integer("seed", entry.get("seed", 0), 0))]
    bandits = (b for model in models for b in ([model] if isinstance(model, Bandit) else model))
    if kind == "learn":
        return list(_learning(bandits, entry))
    request = _many(entry.pop("policy", "lip")), _many(entry.pop("n_arms", N_ARMS))
    mean_field = bool(entry.pop("mean_field", True))
    if kind == "survey":
        given = [model for model in models if isinstance(model, Bandit)]
        random = [model for model in models if isinstance(model, RandomArms)]
        return [plan_survey(given, random, *request, Options(**entry), mean_field)]
    return [plan_sweep(bandit, *request, Options(**entry), mean_field) for bandit in bandits]


def _learning(bandits: Iterable[Bandit], entry: dict[str, Any]) -> Iterator[Plan]:
    algorithms, sizes = _many(entry.pop("algorithm", "hard")), _many(entry.pop("n_arms", 100))
    for bandit, algorithm, n_arms in itertools.product(bandits, algorithms, sizes):
        choose(algorithm, **{key: value for key, value in entry.items() if key not in _RUN})
        try:
            yield plan_learning(bandit, algorithm, n_arms, **entry)
        except LipjaxError as error:
            cell = Refused(
                f"{model_label(bandit.name, bandit.budget)}, learning by {algorithm}, N = {n_arms}",
                str(error),
            )
            yield Plan(job.JOB, {"kind": "learn", "model": bandit.name}, [cell])


def _budgets(model: Any, folder: Path, given: Any) -> list[Any]:
    """Those to try. For a model with as many resources, a list of numbers is one budget."""
    listed = _many(given)
    if len(listed) > 1 and all(isinstance(own, int | float) for own in listed):
        with suppress(LipjaxError), warnings.catch_warnings(action="ignore"):
            _model(model, folder, budget=listed)
            return [listed]
    return listed


def _model(given: Any, folder: Path, **settings: Any) -> Bandit | RandomArms:
    """A name, a path from the study's folder, or a table of `name` and parameters.

    The section's `settings` override the model's own, unless they are None.
    """
    settings = {key: value for key, value in settings.items() if value is not None}
    if isinstance(given, Bandit):
        return given.replace(**settings)
    parameters = (dict(given) if isinstance(given, Mapping) else {"name": given}) | settings
    if not isinstance(name := parameters.pop("name", None), str):
        raise LipjaxError("a model is a name, a path, or a table with a 'name'")
    if name != "random":
        source = name if name in BUILT_IN or not Path(name).suffix else folder / name
        return load(source, **parameters)
    count, budget = parameters.pop("count", 1), parameters.pop("budget", None)
    at_most = parameters.pop("at_most", None) or False
    criterion = Criterion.checked(*(parameters.pop(key, None) for key in Criterion._fields))
    size = call_with(random_arm, "random", parameters).n_states
    concentration, seed = parameters.get("concentration", 1), parameters.get("seed", 0)
    family = RandomArms.of(count, size, concentration, budget, at_most, seed)
    return replace(family, criterion=criterion)
