"""Do a model's default intervals cover, or warn that they may not? Cell by cell."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from samplepower.base.errors import collect_warnings
from tests.reporting import show

#: The most intervals, in percent, that may miss without a warning.
MAX_SILENT = 8
#: The most fits to clean normal data, in percent, that may warn.
MAX_WARNED = 3


@dataclass(frozen=True)
class Cell:
    """``fit(rng)`` draws ``nobs`` measured rows of ``data`` and returns the default fit.

    ``truth`` maps rows of ``conf_int()`` to their true values. ``clean`` marks normal data that
    meet the model's assumptions.
    """

    data: str
    nobs: int
    fit: Callable
    truth: Mapping[str, float]
    clean: bool = False


def measure(cell, n_reps):
    """The cell's rates in percent, for the term that most often misses in silence.

    A fit that raises ``ValueError`` is refused, and the other rates are among the rest. An
    interval with a NaN end misses.
    """
    rng = np.random.default_rng(zlib.crc32(f"{cell.data} {cell.nobs}".encode()))
    truth, covered, warned = np.array(list(cell.truth.values())), [], []
    for _ in range(n_reps):
        with collect_warnings() as said, warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            try:
                limits = cell.fit(rng).conf_int()
            except ValueError:
                continue
        low, high = limits.loc[list(cell.truth)].to_numpy().T
        covered.append((low <= truth) & (truth <= high))
        warned.append(bool(said))
    if not covered:
        raise ValueError(f"Every fit to {cell.data!r} with {cell.nobs} rows was refused.")
    silent = (~np.array(covered) & ~np.array(warned)[:, None]).mean(axis=0)
    worst = silent.argmax()
    rates = {
        "Coverage": np.mean(covered, axis=0)[worst],
        "Warned": np.mean(warned),
        "Silent misses": silent[worst],
        "Refused": 1 - len(covered) / n_reps,
    }
    return {"Data": cell.data, "n": cell.nobs} | {
        name: round(100 * float(rate), 1) for name, rate in rates.items()
    }


def report(title, cells, n_reps=1000):
    """Print the table of these cells, and return whether each met its target."""
    cells = list(cells)
    rows = [measure(cell, n_reps) for cell in cells]
    if n_reps < 1000:
        # A short run passes the limit by chance in some of its many cells.
        doubtful = [j for j, row in enumerate(rows) if row["Silent misses"] > MAX_SILENT]
        for j in doubtful:
            rows[j] = measure(cells[j], 1000)
    show(f"{title}: default 95% intervals in {n_reps:,} data sets a cell, in %", rows)
    return all(
        row["Silent misses"] <= MAX_SILENT and not (cell.clean and row["Warned"] > MAX_WARNED)
        for cell, row in zip(cells, rows, strict=True)
    )


def resample(frame, rng, nobs=None):
    """Rows drawn with replacement, so that the frame's own coefficients are the truth."""
    return frame.iloc[rng.integers(len(frame), size=nobs or len(frame))].reset_index(drop=True)
