"""Arguments and flags that several commands share."""

from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, BadParameter, Option
from typer.models import OptionInfo

from lipjax.errors import LipjaxError

if TYPE_CHECKING:
    from lipjax.bandit import Bandit

T = TypeVar("T")


def count(text: object) -> int:
    """A whole number, which may be written as 1e4."""
    try:
        value = Decimal(str(text).strip())
        if value.is_finite() and value.adjusted() < 30 and value == int(value):
            return int(value)
    except InvalidOperation:
        pass
    raise BadParameter(f"{text!r} is not a whole number")


def share(text: object) -> float:
    """A number, which may be written as 1/3 or 30%."""
    try:
        bare = str(text).strip()
        if bare.endswith("%"):
            return float(Decimal(bare[:-1]) / 100)
        return float(Fraction(bare)) if "/" in bare else float(bare)
    except (ValueError, ArithmeticError):
        raise BadParameter(f"{text!r} is not a number") from None


def one_or_more(text: object) -> float | list[float]:
    """A `share`, or several with commas between them."""
    numbers = [share(part) for part in str(text).split(",")]
    return numbers if len(numbers) > 1 else numbers[0]


def items(text: str, flag: str, parse: Callable[[str], T]) -> list[T]:
    """A list with commas between its items."""
    parts = [part.strip() for part in text.split(",") if part.strip()]
    if not parts:
        raise LipjaxError(f"{flag} is empty")
    try:
        return [parse(part) for part in parts]
    except BadParameter as error:
        raise LipjaxError(f"{flag}: {error.message}") from None


def bandit(
    model: str,
    budget: float | None,
    at_most: bool | None,
    order: str | None,
    encoding: str | None,
    parameters: list[str] | None,
    horizon: int | None = None,
    discount: float | None = None,
) -> "Bandit":
    """The model that these flags describe."""
    from lipjax.formats import load

    own = {}
    if parameters:
        from lipjax.formats.models.parameters import parse

        own = parse(parameters)
    settings = {"at_most": at_most, "horizon": horizon, "discount": discount}
    return load(model, budget, order=order, encoding=encoding, **settings, **own)  # type: ignore[arg-type]


def counted(help: str, *names: str) -> OptionInfo:
    return Option(*names, parser=count, metavar="COUNT", help=help)


Model = Annotated[str, Argument(metavar="MODEL", help="A built-in name (see `models`) or a file.")]
Budget = Annotated[
    float | None,
    Option(
        parser=one_or_more,
        metavar="SHARE",
        help="The share of arms that are active. With costs, the most to spend per arm, as a list "
        "if there are several resources.",
    ),
]
AtMost = Annotated[
    bool | None,
    Option("--at-most/--exactly", show_default=False, help="Whether slots may be left unused."),
]
Horizon = Annotated[int | None, counted("Count this many steps, in place of the long run.")]
Discount = Annotated[
    float | None,
    Option(parser=share, metavar="FACTOR", help="The weight of a step against the one before."),
]
# For commands that have no meaning under these, and say so in place of "no such option".
NoHorizon = Annotated[int | None, Option(parser=count, hidden=True)]
NoDiscount = Annotated[float | None, Option(parser=share, hidden=True)]
Order = Annotated[
    str | None, Option(help="The axes of a file's P, as action,state,next. R's may follow a colon.")
]
Encoding = Annotated[str | None, Option(help="A text file's code page, such as cp1250.")]
Parameters = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A built-in model's parameter. It may be repeated."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Store results here.")]
Seed = Annotated[int, counted("Fixes all random choices.")]
Workers = Annotated[int | None, Option(help="Start a local Dask cluster with this many workers.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Join a running Dask cluster.")]
