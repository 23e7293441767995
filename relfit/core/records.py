"""The one way from a dataclass to plain values, for JSON and for a monitor's state, and back."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

if TYPE_CHECKING:
    listed = property
else:

    class listed(property):
        """A property that stands among a record's fields."""


class Record:
    """A dataclass whose plain form has the fields that its repr shows, and its `listed` properties."""

    __pydantic_config__: Any = {"arbitrary_types_allowed": True}  # noqa: RUF012

    def to_dict(self) -> dict[str, Any]:
        own: Any = self
        names = [field.name for field in fields(own) if field.repr]
        names += [name for name, member in inspect.getmembers(type(self)) if isinstance(member, listed)]
        return {name: plain(getattr(self, name)) for name in names}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Raises a ValueError if a field is missing or has the wrong type."""
        from pydantic import TypeAdapter

        return TypeAdapter(cls).validate_python(stored)


def plain(value: Any) -> Any:
    """A copy in the types of strict JSON, which has no infinity."""
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float) and math.isinf(value):
        return None
    return str(value) if isinstance(value, str) else value
