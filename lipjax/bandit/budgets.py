"""What the arms may use at each step: a share of them active, or so much of each resource."""

import numbers
from collections.abc import Sequence

import numpy as np

from lipjax.bandit.arm import Arm
from lipjax.checks import as_floats
from lipjax.errors import LipjaxError, listing


def checked_budget(budget: object, arms: Sequence[Arm]) -> float | tuple[float, ...]:
    """One number, or with several resources one for each."""
    _check_same_actions(arms)
    if arms[0].costs is None:
        if not isinstance(budget, numbers.Real) or not 0 < float(budget) < 1:
            several = ". Several budgets need `costs`" if isinstance(budget, list | tuple) else ""
            raise LipjaxError(
                f"the budget is the share of arms that are active, so it must be a number "
                f"strictly between 0 and 1, not {budget!r}{several}"
            )
        return float(budget)
    budgets, n_resources = np.atleast_1d(as_floats(budget, "the budget")), len(arms[0].costs)
    if budgets.shape != (n_resources,):
        wanted = "one number, as the costs are of one resource"
        if n_resources > 1:
            wanted = f"a list of {n_resources} numbers, one for each resource of the costs"
        raise LipjaxError(f"the budget must be {wanted}, not {budget!r}. Set it by --budget")
    if isinstance(budget, bool) or not ((budgets > 0) & (budgets < np.inf)).all():
        raise LipjaxError(
            f"a budget is what may be spent per arm and step, so it must be a finite number above "
            f"0, not {budget!r}. To rule actions out, use `allowed`"
        )
    return float(budgets[0]) if n_resources == 1 else tuple(budgets.tolist())


def checked_at_most(at_most: object, has_costs: bool) -> bool:
    if at_most is None:
        return has_costs
    if not isinstance(at_most, bool | np.bool_):
        raise LipjaxError(f"at_most must be true or false, not {at_most!r}")
    if has_costs and not at_most:
        raise LipjaxError(
            "with costs a budget is the most that may be spent, as whole arms can seldom spend it "
            "exactly. Leave out --exactly, or at_most = false"
        )
    return bool(at_most)


def _check_same_actions(arms: Sequence[Arm]) -> None:
    if all(arm.costs is None for arm in arms):
        return
    kinds = {(arm.actions, 0 if arm.costs is None else len(arm.costs)): arm for arm in arms}
    if len(kinds) > 1:
        first, second, *_ = map(_actions_of, kinds.values())
        raise LipjaxError(
            f"{first}, but {second}. All types need the same actions and resources. An action "
            f"that a type lacks can be forbidden by `allowed`"
        )


def _actions_of(arm: Arm) -> str:
    if arm.costs is None:
        return f"arm {arm.name!r} has no costs"
    resources = "one resource" if len(arm.costs) == 1 else f"{len(arm.costs)} resources"
    return f"arm {arm.name!r} has the actions {listing(arm.actions)} and {resources}"
