"""Dataclass fields that are checked against their annotations, with plain messages."""

import dataclasses
import functools
import math
import numbers
import types
import typing
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.docstrings import described_as


@dataclasses.dataclass(frozen=True)
class Between:
    """Inclusive limits on a number, and the words that describe them."""

    low: float
    high: float
    words: str


Count = Annotated[int, Between(1, math.inf, "a whole number, 1 or more")]
Index = Annotated[int, Between(0, math.inf, "a whole number, 0 or more")]
Positive = Annotated[float, Between(math.ulp(0), math.inf, "a number above 0")]
NonNegative = Annotated[float, Between(0, math.inf, "a number, 0 or more")]
Probability = Annotated[float, Between(0, 1, "a number from 0 to 1")]
Feedback = Literal["total", "stage"]


def check(name: str, value: Any, annotation: Any) -> Any:
    """`value` as a plain Python value, if it fits `annotation`. Other annotations pass anything."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType) and arguments[1:] == (types.NoneType,):
        return None if value is None else check(name, value, arguments[0])
    if origin is Literal and value not in arguments:
        raise unknown(name, value, arguments)
    if annotation is bool and not isinstance(value, bool):
        raise StagewiseError(f"{name} must be true or false, not {value!r}.")
    if annotation is str and not isinstance(value, str):
        raise StagewiseError(f"{name} must be text, not {value!r}.")
    if origin is Annotated:
        kind, limits = arguments
        number = isinstance(value, numbers.Integral if kind is int else numbers.Real)
        fits = number and limits.low <= value <= limits.high and value < math.inf
        if isinstance(value, bool) or not fits:
            raise StagewiseError(f"{name} must be {limits.words}, not {value!r}.")
        return kind(value)
    return value


def converted(name: str, value: Any, annotation: Any) -> Any:
    """`check`, for a caller that keeps the result. A whole number may then be given as `1e3`."""
    if isinstance(value, float) and value.is_integer():
        try:
            return check(name, value, annotation)
        except StagewiseError:
            value = int(value)
    return check(name, value, annotation)


def check_names(kind: str, names: Iterable[str], options: Any) -> None:
    """Refuse any name that is not a field of the dataclass `options`."""
    known = [field.name for field in dataclasses.fields(options)]
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


@functools.cache
def _annotations(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls, include_extras=True)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """A frozen dataclass whose fields are checked when it is made."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        described_as(*cls.__mro__[1:])(cls)

    def __post_init__(self) -> None:
        cls: type = type(self)
        for field in dataclasses.fields(self):
            value = converted(field.name, getattr(self, field.name), _annotations(cls)[field.name])
            object.__setattr__(self, field.name, value)
