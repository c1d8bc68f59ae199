"""Type aliases and the options that several families share."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]

#: A number, or an array of them.
Numbers: TypeAlias = Any
#: A column name, a Series (aligned by index) or an array (aligned by position).
PerRow: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

Alternative: TypeAlias = Literal["two-sided", "larger", "smaller"]
CovType: TypeAlias = Literal["nonrobust", "HC1", "HC2", "HC3", "cluster"]
