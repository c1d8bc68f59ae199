"""The stored imputations. Donors take only the bits that they need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray


def pack(positions: IntArray, bits: int) -> Any:
    """The lowest ``bits`` bits of ``positions`` (chain, row), as (chain, bit, byte)."""
    narrow = positions.astype(np.min_scalar_type(2**bits - 1))
    planes = [np.packbits((narrow & 2**bit) != 0, axis=1) for bit in range(bits)]
    return np.stack(planes, axis=1)


@stored("matrix_sampling.imputed_block")
@dataclass(frozen=True)
class Block:
    """The imputations of ``columns`` in ``rows``.

    ``draws`` holds values (chain, column, row), or donor rows (chain, row). If ``packed``, it holds
    each donor's position among the other rows, as ``pack`` gives it.
    """

    columns: list[int]
    rows: IntArray
    draws: Any
    packed: bool = False

    @property
    def has_donors(self) -> bool:
        return self.packed or self.draws.ndim == 2

    def donors(self, chain: int, nobs: int) -> IntArray:
        """The donor of each of ``rows``, in data of ``nobs`` rows."""
        if not self.packed:
            return self.draws[chain]
        planes = np.unpackbits(self.draws[chain], axis=1, count=len(self.rows))
        positions = np.zeros(len(self.rows), np.min_scalar_type(nobs))
        for plane in planes[::-1]:
            positions <<= 1
            positions |= plane
        return np.delete(np.arange(nobs, dtype=positions.dtype), self.rows)[positions]


def completed(columns: Sequence[FloatArray], blocks: list[Block], chain: int) -> list[FloatArray]:
    """The columns with one chain's imputations. Complete ones are not copied."""
    filled = list(columns)
    for block in blocks:
        donors = block.donors(chain, len(columns[0])) if block.has_donors else None
        for position, j in enumerate(block.columns):
            filled[j] = columns[j].copy()
            values = block.draws[chain, position] if donors is None else columns[j][donors]
            filled[j][block.rows] = values
    return filled
