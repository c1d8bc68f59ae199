"""A distribution function from a subsample, with the help of one logistic working model.

For each value, the model's intercept is moved until it gives the measured rows the share that they
have at or below that value. Its mean over all the rows is then the estimate. That is a monotone map
of the subsample's own shares, and it takes 0 and 1 to themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.types import FloatArray
from samplepower.inference.totals.pooled import ratio
from samplepower.inference.totals.predictions import Step
from samplepower.inputs.partitions.source import Block

# The log odds are rounded to this grid, which only makes it another working model.
_WIDTH, _REACH = 0.1, 150


@cache
def _chances() -> FloatArray:
    """The probability at each of the rounded log odds, for each move of the intercept."""
    grid, moves = (_WIDTH * np.arange(-x, x + 1) for x in (_REACH, 2 * _REACH))
    return special.expit(grid[:, None] + moves)


def _shares(step: Step) -> list[FloatArray]:
    """For each domain and move, the share among the measured rows, and among all of them."""
    size, width, sample = step.column.shape[1], 2 * _REACH + 1, step.sample

    def histogram(rows: Block, weights: FloatArray) -> Any:
        places = np.rint(np.clip(step.working.eta(rows)[:, 0] / _WIDTH, -_REACH, _REACH))
        codes = step.column.cells(rows).codes
        places = places.astype(np.intp) + (_REACH if codes is None else _REACH + codes * width)
        return np.bincount(places, weights, size * width).reshape(size, width)

    (every,) = sample.source.total(lambda rows: [histogram(rows, rows.weights)], width=2)
    counts = histogram(sample.measured, sample.weights), every
    shares = (ratio(each @ _chances(), each.sum(axis=1, keepdims=True)) for each in counts)
    return [np.pad(each, [(0, 0), (1, 1)], constant_values=(0, 1)) for each in shares]


def share_map(steps: list[Step]) -> Callable[[int, FloatArray], FloatArray]:
    """What takes a domain's weighted shares in the last phase to its estimated ones."""
    tables = [(*_shares(step), step.scale.max()) for step in reversed(steps)]

    def mapped(domain: int, shares: FloatArray) -> FloatArray:
        for measured, every, scale in tables:
            moved = np.interp(shares, measured[domain], every[domain])
            shares = shares + scale * (moved - shares)
        return shares

    return mapped
