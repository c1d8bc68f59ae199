"""Replicate factors for each row and replicate, with the replicates' scales."""

from __future__ import annotations

import itertools
import math
from typing import Literal

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import FloatArray
from samplepower.sampling.designs.structure import Structure

Method = Literal["jackknife", "brr", "fay", "bootstrap"]

MAX_CELLS = 300_000_000


def _refuse_oversized(structure: Structure, n_replicates: int) -> None:
    if len(structure.psu) * n_replicates > MAX_CELLS:
        raise ValueError(
            f"{n_replicates:,} replicates of {len(structure.psu):,} rows exceed the limit of "
            f"{MAX_CELLS:,} weights. Use the SurveyDesign itself, or fewer bootstrap replicates."
        )


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % j for j in range(2, math.isqrt(number) + 1))


def _paley(order: int) -> FloatArray | None:
    """Paley's Hadamard matrix of this order, if one of his constructions gives it from a prime."""
    prime = order - 1 if _is_prime(order - 1) else order // 2 - 1
    if not _is_prime(prime) or prime % 4 != (3 if prime == order - 1 else 1):
        return None
    character = np.full(prime, -1.0)
    character[np.arange(prime) ** 2 % prime], character[0] = 1, 0
    core = np.zeros((prime + 1, prime + 1))
    core[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime))]
    core[0, 1:], core[1:, 0] = 1, 1 if prime % 4 == 1 else -1
    if prime % 4 == 3:
        return core + np.eye(order)
    return np.kron(core, [[1, 1], [1, -1]]) + np.kron(np.eye(prime + 1), [[1, -1], [-1, -1]])


def _of_order(order: int) -> FloatArray | None:
    if order == 1:
        return np.ones((1, 1))
    if order % 4 == 0 and (matrix := _paley(order)) is not None:
        return matrix
    half = _of_order(order // 2) if order % 2 == 0 else None
    return None if half is None else np.block([[half, half], [half, -half]])


def balanced_signs(n_columns: int) -> FloatArray:
    """Orthogonal columns of 1 and -1 that each sum to zero, from a small Hadamard matrix."""
    matrices = map(_of_order, itertools.count(4 * (n_columns // 4 + 1), 4))
    matrix = next(matrix for matrix in matrices if matrix is not None)
    return (matrix * matrix[:, :1])[:, 1 : n_columns + 1]


def _rank_in_stratum(structure: Structure) -> FloatArray:
    order = np.argsort(structure.stratum, kind="stable")
    ranks = np.empty(len(order))
    ranks[order] = np.arange(len(order)) - np.repeat(
        np.cumsum(structure.sizes) - structure.sizes, structure.sizes
    )
    return ranks


def _recentred(structure: Structure, factors: FloatArray) -> FloatArray:
    """Undo the change that lonely units make to the mean factor.

    That compares them with the mean of all units, as linearisation does, and not with zero.
    """
    if not structure.lonely.any():
        return factors
    shift = (factors[structure.lonely[structure.stratum]] - 1).sum(axis=0) / len(factors)
    return factors / (1 + shift)


def half_samples(stages: list[Structure], fay: float) -> tuple[FloatArray, FloatArray]:
    structure = stages[0]
    wrong = np.flatnonzero((structure.sizes > 2) & (structure.sampled < 1))
    if len(wrong):
        raise ValueError(
            f"Half-samples need two PSUs in each stratum, but stratum "
            f"{listed(structure.labels[h] for h in wrong)} has more. Use method='jackknife' or "
            "'bootstrap'."
        )
    if any(stage.variance_share.any() for stage in stages[1:]):
        raise ValueError(
            "Half-samples cannot carry the variance of the later stages. Use method='jackknife' "
            "or 'bootstrap'."
        )
    _refuse_oversized(structure, len(structure.sizes))
    signs = balanced_signs(len(structure.sizes)).T[structure.stratum]
    reach = (1 - fay) * np.sqrt(1 - structure.sampled)[structure.stratum]
    side = np.where(_rank_in_stratum(structure) == 0, reach, -reach)
    count = signs.shape[1]
    factors = _recentred(structure, 1 + side[:, None] * signs)
    return factors[structure.psu], np.full(count, 1 / (count * (1 - fay) ** 2))


def jackknife(stages: list[Structure]) -> tuple[FloatArray, FloatArray]:
    """Delete each unit of each stage that adds variance."""
    chosen = [np.flatnonzero(stage.variance_share[stage.stratum] > 0) for stage in stages]
    if not sum(map(len, chosen)):
        raise ValueError("Every PSU of the population is in the sample, so nothing is replicated.")
    _refuse_oversized(stages[0], sum(map(len, chosen)))
    parts, scales = [], []
    for stage, deleted in zip(stages, chosen, strict=True):
        strata = stage.stratum[deleted]
        growth = (stage.sizes / np.maximum(stage.sizes - 1, 1))[strata]
        factors = np.where(stage.stratum[:, None] == strata, growth, 1.0)
        factors[deleted, np.arange(len(deleted))] = 0
        parts.append(_recentred(stage, factors)[stage.psu])
        shrink = np.where(stage.lonely[strata], (1 - 1 / len(stage.stratum)) ** 2, 1 / growth)
        scales.append(stage.variance_share[strata] * shrink)
    return parts[0] if len(parts) == 1 else np.hstack(parts), np.concatenate(scales)


def bootstrap(
    stages: list[Structure], n_replicates: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Rao and Wu's bootstrap: n - 1 draws from the n units of each stratum, at each stage."""
    _refuse_oversized(stages[0], n_replicates)
    product: FloatArray = np.ones((len(stages[0].sizes), 1))
    # The earlier stages' mean squared factor, which magnifies this stage's variance.
    magnified: FloatArray = np.ones(len(stages[0].sizes))
    for stage in stages:
        factors = np.empty((len(stage.stratum), n_replicates))
        members = np.split(np.argsort(stage.stratum, kind="stable"), np.cumsum(stage.sizes)[:-1])
        for units, share in zip(members, stage.variance_share / magnified, strict=True):
            # A lonely unit is paired with an empty one.
            size = max(len(units), 2)
            draws = rng.multinomial(size - 1, np.full(size, 1 / size), n_replicates).T[: len(units)]
            factors[units] = 1 + np.sqrt(share) * (draws * size / (size - 1) - 1)
        product = _recentred(stage, factors) * product[stage.stratum]
        magnified = (magnified + stage.variance_share)[stage.stratum]
    return product[stages[-1].psu], np.full(n_replicates, 1 / (n_replicates - 1))
