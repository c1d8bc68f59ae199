"""The level at which each of several intervals must be built for them to hold together."""

from __future__ import annotations

from typing import Literal

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.numerics.largest_t import LargestT

Simultaneous = bool | Literal["bonferroni"]

# The integral costs the number of statistics times their rank, for each of 32,768 directions.
_MOST_WORK = 250_000


def check_simultaneous(simultaneous: Simultaneous) -> None:
    if simultaneous not in (True, False, "bonferroni"):
        raise ValueError(f"simultaneous must be True, False or 'bonferroni'; got {simultaneous!r}.")


def is_integrable(count: int, rank: int) -> bool:
    """Whether so many statistics have a ``LargestT``. Beyond it the bound is Bonferroni's."""
    return count > 1 and count * rank <= _MOST_WORK


def largest_of(root: FloatArray, *, two_sided: bool = True) -> LargestT:
    """For the covariance ``root @ root.T``. A statistic with no variance counts as independent.

    That is a share with no events, whose interval comes from those that it might have had.
    """
    flat = ~root.any(axis=1)
    own = np.zeros((len(root), int(flat.sum())))
    own[flat] = np.eye(own.shape[1])
    return LargestT.of(np.hstack([root, own]), two_sided=two_sided)
