"""The one way from a dataclass to plain values, for JSON and for a monitor's state, and back."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import torch
from pydantic import BeforeValidator, TypeAdapter, ValidationError

from feature_extractors import to_numpy

# As a state's fields. Torch may have loaded them onto any device.
Picture = Annotated[np.ndarray, BeforeValidator(to_numpy)]
CpuTensor = Annotated[torch.Tensor, BeforeValidator(lambda tensor: tensor.to("cpu", copy=True))]

if TYPE_CHECKING:
    listed = property
else:

    class listed(property):
        """A property that stands among a record's fields."""


class Record:
    """A dataclass whose plain form has the fields that its repr shows, and its `listed` properties."""

    __pydantic_config__: Any = {"arbitrary_types_allowed": True}  # noqa: RUF012

    def to_dict(self) -> dict[str, Any]:
        record: Any = self
        names = [field.name for field in fields(record) if field.repr]
        names += [name for name, member in inspect.getmembers(type(self)) if isinstance(member, listed)]
        return {name: plain(getattr(self, name)) for name in names}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Raises a ValueError that names the first field which is missing, or has the wrong type."""
        try:
            return TypeAdapter(cls).validate_python(stored)
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def plain(value: Any) -> Any:
    """A copy in the types of strict JSON, which has no infinity. Only a monitor's state has arrays, as tensors."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, np.ndarray | torch.Tensor):
        return torch.asarray(value, device="cpu", copy=True)
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if isinstance(value, float) and math.isinf(value):
        return None
    return str(value) if isinstance(value, str) else value
