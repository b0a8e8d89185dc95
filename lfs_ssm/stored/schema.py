"""The base of every stored schema, and arrays as JSON holds them."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer


class Schema(BaseModel):
    """An unknown key is an error, so that nothing stored is lost in silence."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)


def _as_lists(array: np.ndarray) -> Any:
    return np.where(np.isnan(array), np.array(None), array).tolist()


Array = Annotated[
    np.ndarray, BeforeValidator(lambda lists: np.array(lists, dtype=float)), PlainSerializer(_as_lists)
]
"""Nested lists of numbers, with null for NaN."""
