"""The base of every table in an experiment file, and the error for a bad one."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Floats = NDArray[np.float64]


class InputError(ValueError):
    """The user's input cannot be used. The message names the setting and the remedy."""


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[Whole, Field(ge=1)]


class Settings(BaseModel):
    """Immutable, and checked at construction."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def require_unit_sum(values: tuple[float, ...], what: str) -> None:
    if abs(sum(values) - 1) > 1e-6:
        raise ValueError(f"{what} must sum to 1, but sum to {sum(values):.8g}")
