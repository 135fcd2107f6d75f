"""Arguments and dataclass fields, checked by pydantic against their annotations."""

import ast
import dataclasses
import functools
import math
import typing
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic_core import core_schema

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.docstrings import described_as

_KINDS = {"bool_type": "true or false", "string_type": "text"}  # by pydantic's name for the error


@dataclasses.dataclass(frozen=True)
class Between:
    """Inclusive limits on a finite number, and the words that describe them."""

    low: float
    high: float
    words: str

    def __get_pydantic_core_schema__(self, kind: type, handler: Any) -> core_schema.CoreSchema:
        high = None if self.high == math.inf else self.high
        limits = pydantic.Field(
            ge=self.low, le=high, allow_inf_nan=False if kind is float else None
        )
        number = handler.generate_schema(Annotated[kind, limits])
        return core_schema.custom_error_schema(number, "between", custom_error_message=self.words)


Count = Annotated[int, Between(1, math.inf, "a whole number, 1 or more")]
Index = Annotated[int, Between(0, math.inf, "a whole number, 0 or more")]
Positive = Annotated[float, Between(math.ulp(0), math.inf, "a number above 0")]
NonNegative = Annotated[float, Between(0, math.inf, "a number, 0 or more")]
Probability = Annotated[float, Between(0, 1, "a number from 0 to 1")]
Feedback = Literal["total", "stage"]


def explained(error: pydantic.ValidationError, name: str = "") -> StagewiseError:
    """The first thing that pydantic found wrong, in plain words. `name` is that of the whole."""
    fault = error.errors()[0]
    name, given = ".".join(filter(None, [name, *map(str, fault["loc"])])), fault["input"]
    if fault["type"] == "literal_error":
        choices = ast.literal_eval(f"[{fault['ctx']['expected'].replace(' or ', ', ')}]")
        return unknown(name, given, choices)
    if fault["type"] == "missing":
        return StagewiseError(f"{name} is missing.")
    if wanted := fault["msg"] if fault["type"] == "between" else _KINDS.get(fault["type"]):
        return StagewiseError(f"{name} must be {wanted}, not {given!r}.")
    return StagewiseError(f"{name or 'it'} cannot be {repr(given)[:60]}. {fault['msg']}.")


def check(name: str, value: Any, annotation: Any) -> Any:
    """`value` as a plain Python value, if it fits `annotation`."""
    value = value.item() if isinstance(value, np.generic) else value
    try:
        return _validator(annotation).validate_python(value, strict=True)
    except pydantic.ValidationError as error:
        raise explained(error, name) from None


def converted(name: str, value: Any, annotation: Any) -> Any:
    """`check`, for a caller that keeps the result. A whole number may then be given as `1e3`."""
    is_whole = isinstance(value, float) and value.is_integer()
    return check(name, int(value) if is_whole else value, annotation)


def check_names(kind: str, names: Iterable[str], options: Any) -> None:
    """Refuse any name that is not a field of the dataclass `options`."""
    known = [field.name for field in dataclasses.fields(options)]
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


@functools.cache
def _validator(annotation: Any) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(annotation)


@functools.cache
def _annotations(cls: type) -> dict[str, Any]:
    """Those of the fields that are checked. A subclass may give the others any kind of object."""

    def is_plain(kind: Any) -> bool:
        if typing.get_args(kind)[1:] == (type(None),):
            return is_plain(typing.get_args(kind)[0])
        return kind in (bool, str) or typing.get_origin(kind) in (Literal, Annotated)

    hints = typing.get_type_hints(cls, include_extras=True)
    return {f.name: hints[f.name] for f in dataclasses.fields(cls) if is_plain(hints[f.name])}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """A frozen dataclass whose flags, texts, choices and bounded numbers are checked."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        described_as(*cls.__mro__[1:])(cls)

    def __post_init__(self) -> None:
        cls: type = type(self)
        for name, annotation in _annotations(cls).items():
            object.__setattr__(self, name, converted(name, getattr(self, name), annotation))
