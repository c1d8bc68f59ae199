"""Signs that replicate weights are not what their description says. They look at a few rows."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from samplepower.base.errors import counted, listed, warn
from samplepower.base.types import BoolArray, FloatArray
from samplepower.sampling.variance.replicate_weights import ReplicateWeights

# A real replicate multiplies a weight that it keeps by far less than this, and by far more than
# its inverse.
_OTHER_UNITS = 25
# The factor by which the spread of the weights may differ from their description's.
_EXACT, _JACKKNIFE, _BLURRED = 1.01, 1.1, 1.25
# The share of the replicates' weight that rows without a full weight may hold.
_STRAY = 0.01


def _out_of_series(names: list[str]) -> BoolArray:
    """The names that do not fit the numbered series of the others."""
    stems = [re.sub(r"\d+", "#", name) for name in names]
    usual, count = Counter(stems).most_common(1)[0]
    return (np.array(stems) != usual) & (2 * count > len(names))


def refuse_strangers(
    weights: FloatArray, given: FloatArray, names: list[str], multipliers: bool, halves: bool
) -> None:
    """Raise for a column of ``given`` (replicate, row) that is plainly no replicate.

    With ``halves``, every replicate must change the weights.
    """
    base = np.ones(len(weights)) if multipliers else weights
    used = np.abs(given) > 1e-70
    size = np.abs(given).sum(axis=1) / np.maximum(used @ base, 1e-300)
    scaled = used.any(axis=1) & ((size > _OTHER_UNITS) | (size < 1 / _OTHER_UNITS))
    same = (np.abs(given - base) <= 1e-6 * base).all(axis=1)
    unlike = _out_of_series(names)
    # Some agencies give the full weight the number 0, before an even number of replicates.
    is_zero = np.array([bool(re.search(r"(?<!\d)0+$", x)) and len(names) % 2 == 1 for x in names])
    # A flag has one value wherever it is set, although the weights there differ.
    flat = np.where(used, given, -np.inf).max(axis=1) == np.where(used, given, np.inf).min(axis=1)
    for j in np.flatnonzero(flat).tolist():
        flat[j] = len(np.unique(base[used[j]])) > 3
    change = np.square(given / base - 1).mean(axis=1)
    faults = {
        "is the full-sample weight itself": same & (unlike | is_zero | halves),
        "has one value in rows whose weights differ, as a flag does": flat,
        "is on quite another scale than the weights": scaled,
        "is neither named like the others nor near the weights": (
            unlike & (~used.any(axis=1) | (change > 10 * change[~unlike].max(initial=0)))
        ),
    }
    for fault, bad in faults.items():
        # If most columns have the fault, it lies in their description.
        if 0 < bad.sum() < len(names) / 2:
            raise ValueError(
                f"{listed(names[j] for j in np.flatnonzero(bad))} {fault}, so it is no replicate "
                "weight. Leave it out of replicates; data.filter(regex=) can be stricter than "
                "like=."
            )


def check_level(weights: FloatArray, replicates: FloatArray, multipliers: bool) -> None:
    """Raise if weights (replicate, row) were taken for multipliers, or the reverse."""
    average = replicates.mean(axis=0)
    off = np.abs(average - weights).mean()
    if off > 2 * np.abs(average - 1).mean() + 1e-9 or not 0.5 < average.sum() / weights.sum() < 2:
        advice = (
            "They are weights already: leave out multipliers=True."
            if multipliers
            else "If they are multipliers of the weights, as it seems, pass multipliers=True."
        )
        raise ValueError(
            f"The replicate weights average {average.mean():.4g} and do not follow the "
            f"full-sample weights, which average {weights.mean():.4g}. {advice}"
        )


def check_weightless(weights: FloatArray, replicates: ReplicateWeights) -> None:
    """Warn if rows seem to have been left out of the full sample, and not of its replicates."""
    zero = np.flatnonzero(weights == 0)
    share = replicates.take(zero).totals.sum() / replicates.totals.sum()
    if share > _STRAY:
        warn(
            f"Rows of weight zero still count in the replicates, where {counted(len(zero))} of "
            f"that kind hold {share:.1%} of the weight, and may inflate the standard errors. To "
            "leave rows out, use subset=, or set their replicate weights to zero too."
        )


def check_spread(
    weights: FloatArray, replicates: FloatArray, scales: FloatArray, method: str, has_fpc: bool
) -> None:
    """Warn if the weights vary more or less than the method's default scales imply."""
    # Whatever the method, a typical row's squared changes add up to 1 under the right scales.
    changes = replicates / weights - 1
    squares = scales @ np.square(changes)
    moved = squares > 1e-10
    if not moved.any():
        return
    squares, changes = squares[moved], changes[:, moved]
    is_uniform = np.ptp(squares) < 1e-3 * squares.max()
    # Weights that were not adjusted afterwards show their scale exactly. A jackknife's squares are
    # not random, so an adjustment blurs them but little.
    is_stratified = method == "jackknife" and (np.abs(changes) < 1e-6).any(axis=0).all()
    if (is_uniform or is_stratified) and not has_fpc:
        factor, limit = np.sqrt(squares.mean()), _EXACT
    else:
        factor, limit = (
            np.sqrt(np.median(squares)),
            _JACKKNIFE if method == "jackknife" else _BLURRED,
        )
    if 1 / limit < factor < limit:
        return
    advice = "Check the method and the Fay coefficient in the survey's documentation."
    if method == "jackknife":
        advice = (
            "A stratified jackknife needs scale=: for each replicate (n - 1) / n if its stratum "
            "has n PSUs and a replicate for each, and 1 if it has one replicate for a pair."
        )
    if is_uniform:
        advice += f" These weights imply scale={scales[0] / factor**2:.6g}."
    warn(
        f"The replicate weights vary {factor:.2f} times as much as their description implies, and "
        f"the standard errors are off by as much. {advice}"
    )
