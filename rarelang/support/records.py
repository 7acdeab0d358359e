"""Immutable values that are quick to define.

A frozen dataclass compiles six methods, which over the package takes a twentieth of a short run. A record compiles one,
and leaves it to mypy to hold that nothing assigns to a field.
"""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


def _shown(self: Any) -> str:
    fields = ", ".join(f"{each.name}={getattr(self, each.name)!r}" for each in dataclasses.fields(self))
    return f"{type(self).__qualname__}({fields})"


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def entity(cls: type[T]) -> type[T]:
    """A dataclass whose instances equal only themselves."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # or one would be made from its signature
    cls.__repr__ = vars(cls).get("__repr__", _shown)  # type: ignore[method-assign]
    return dataclasses.dataclass(cls, eq=False, repr=False)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    """A dataclass whose instances are equal if their fields are."""
    compared = (each.name for each in dataclasses.fields(entity(cls)) if each.compare)  # type: ignore[arg-type]
    key: Callable[[Any], Any] = operator.attrgetter("__class__", *compared)
    cls.__eq__ = lambda self, other: type(other) is type(self) and key(self) == key(other)  # type: ignore[method-assign]
    cls.__hash__ = lambda self: hash(key(self))  # type: ignore[method-assign]
    return cls
