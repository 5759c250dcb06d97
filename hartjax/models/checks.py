"""Checks of the options of models and runs."""

import math
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

from hartjax.errors import HartjaxWarning


def check_count(name: str, value: Any, lowest: int, highest: float = math.inf) -> None:
    """Require a whole number within bounds."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not lowest <= value <= highest:
        bounds = f"from {lowest} to {highest}" if highest < math.inf else f"of at least {lowest}"
        raise ValueError(f"{name} is {value!r}, but must be a whole number {bounds}.")


def check_positive(
    name: str, value: Any, *, below: float = math.inf, or_zero: bool = False
) -> None:
    """Require a finite number above zero."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not number or not (0 < value < below or (or_zero and value == 0)):
        bounds = "of 0 or more" if or_zero else "above 0"
        bounds += f" and below {below}" if below < math.inf else ""
        raise ValueError(f"{name} is {value!r}, but must be a number {bounds}.")


def check_choice(name: str, value: Any, options: Iterable[Any]) -> None:
    """Require one of a few values."""
    if value not in list(options):
        raise ValueError(
            f"{name} is {value!r}, but must be one of {', '.join(map(repr, options))}."
        )


def rehearse(step: Callable[..., Any], *arguments: Any) -> None:
    """Meet the errors of a quick step ahead of a fit, which repeats it and gives its warnings."""
    with warnings.catch_warnings(action="ignore", category=HartjaxWarning):
        step(*arguments)
