"""What every section of the stream file shares."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field


class Section(BaseModel):
    """Frozen, so that a cache key stays true, and closed to keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("write the lower bound first")
    return pair


def _on_the_circle(pair: tuple[float, float]) -> tuple[float, float]:
    if not all(0 <= bound <= 360 for bound in pair) or pair[0] == pair[1]:
        raise ValueError("give two different bounds from 0 to 360; [350, 10] crosses zero")
    return pair


def _nearly_orthonormal(matrix: Matrix) -> Matrix:
    rows = np.array(matrix)
    if not np.allclose(rows @ rows.T, np.eye(3), atol=0.01):
        raise ValueError("its rows must be orthogonal unit vectors, to 0.01")
    return matrix


Interval = Annotated[tuple[float, float], AfterValidator(_ascending)]
LongitudeRange = Annotated[tuple[float, float], AfterValidator(_on_the_circle)]
Rotation = Annotated[Matrix, AfterValidator(_nearly_orthonormal)]
