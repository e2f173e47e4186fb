"""The parameters of a built-in model, as the command line gives and shows them."""

import inspect
from collections.abc import Callable

from lipjax.errors import LipjaxError
from lipjax.formats.tabular import cells

# Arguments of `load` and `schedule`, which a parameter of the same name would collide with.
_OWN_FLAG = (
    *("budget", "at_most", "horizon", "discount", "order", "encoding"),
    *("active", "policy", "seed"),
)
_ARGUMENTS = ("source", "model", "states")


def parse(settings: list[str]) -> dict[str, object]:
    """The keywords for `load`, from texts such as "cap=100" and "p=0.9,0.7"."""
    parameters: dict[str, object] = {}
    for setting in settings:
        name, found, text = setting.partition("=")
        name = name.strip().replace("-", "_")
        if not found or not name.isidentifier():
            raise LipjaxError(f"--set takes NAME=VALUE, as in --set cap=100, not {setting!r}")
        if name in _OWN_FLAG:
            flag = name.replace("_", "-")
            raise LipjaxError(f"--set {name}: this is no model's parameter. Use --{flag}")
        if name in _ARGUMENTS:
            raise LipjaxError(f"--set {name}: this is no model's parameter. See `lipjax models`")
        if name in parameters:
            raise LipjaxError(f"--set {name} is given twice. Put commas between a list's items")
        try:
            parameters[name] = _value(text.strip())
        except ValueError as error:
            raise LipjaxError(f"--set {name}: {error}") from None
    return parameters


def _value(text: str) -> object:
    if text.lower() in ("auto", "none"):
        return None
    items = [item.strip() for item in text.removeprefix("[").removesuffix("]").split(",")]
    if "" in items:
        raise ValueError("a value is missing")
    numbers = [_number(item) for item in items]
    return numbers if len(numbers) > 1 else numbers[0]


def _number(text: str) -> float:
    value = cells.number(text, {"."})
    return int(value) if text.lstrip("+-").isdigit() else value


def defaults(build: Callable[..., object]) -> dict[str, object]:
    """A built-in model's own parameters. None stands for a value that the model works out."""
    signature = inspect.signature(build).parameters
    return {name: own.default for name, own in signature.items() if name not in _OWN_FLAG}


def shown(name: str, value: object) -> str:
    """A setting that `parse` reads back."""
    if value is None:
        return f"{name}=auto"
    items = value if isinstance(value, list | tuple) else [value]
    return f"{name}={','.join(map(str, items))}"
