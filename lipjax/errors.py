"""The one error and the one warning that lipjax raises, and checks that many callers share."""

import difflib
import importlib
import numbers
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class LipjaxError(ValueError):
    """Bad input, or a request that cannot be met. The message names the place and the cause."""

    exit_code = 2


class LipjaxWarning(UserWarning):
    """A result was produced, but there is something to know before relying on it."""


def warn(message: str) -> None:
    warnings.warn(message, LipjaxWarning, stacklevel=3)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any error raised inside."""
    try:
        yield
    except LipjaxError as error:
        joint = ", " if str(error).startswith(("line ", "lines ", "row ", "rows ")) else ": "
        raise LipjaxError(f"{place}{joint}{error}") from None


def printable(text: object) -> str:
    """Control characters spelled out, so that a label cannot steer the terminal."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: repr(found[0])[1:-1], str(text)
    )


def storable(text: object) -> str:
    """Text that UTF-8 can hold. The bytes of a file name in another code page are spelled out."""
    try:
        return str(text).encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    except UnicodeEncodeError:
        return str(text).encode("utf-8", "backslashreplace").decode("utf-8")


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas, cut short when there are many."""
    texts = [str(item) for item in items]
    more = f", … ({len(texts)} in all)" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def likewise(names: list[str]) -> str:
    """The end of a message about the first of these arms, if there are more."""
    if len(names) < 2:
        return ""
    return f". This holds for {len(names):,} arms: {listing(map(repr, names), 8)}"


def unknown(kind: str, name: object, known: Iterable[str]) -> LipjaxError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    choices = list(known)
    by_lower = {choice.lower(): choice for choice in choices[:10_000]}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    return LipjaxError(f"unknown {kind} {name!r}.{hint} Choose from: {listing(choices)}")


def checked_integer(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    """`value` as an int, if it is a whole number in range. Floats such as 1e4 are accepted."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number: Any = value
        exact = isinstance(value, numbers.Integral) or float(value).is_integer()
        if exact and least <= number <= most:
            return int(number)
    limit = f"of at least {least}" if most == 2**63 - 1 else f"from {least} to {most:,}"
    raise LipjaxError(f"{name} must be a whole number {limit}, not {value!r}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise LipjaxError(
            f"{purpose} needs the {extra!r} extra. "
            f'In a clone of lipjax, run: pip install ".[{extra}]"'
        ) from None
