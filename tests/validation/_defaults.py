"""Do a model's default intervals cover, or warn that they may not? Cell by cell."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from samplepower.base.errors import collect_warnings
from tests.reporting import show

#: The number of data sets in every cell.
N_SETS = 500
#: The most intervals, in percent, that may miss without a warning.
MAX_SILENT = 8
#: The least coverage, in percent, for a binary outcome under a declared design.
MIN_BINARY = 92
#: The most fits to clean normal data, in percent, that may warn.
MAX_WARNED = 3


@dataclass(frozen=True)
class Cell:
    """``fit(rng)`` draws ``nobs`` measured rows of ``data`` and returns the default fit.

    ``truth`` maps rows of ``conf_int()`` to their true values. ``clean`` marks normal data that
    meet the model's assumptions, and ``binary`` a 0/1 outcome whose design is declared.
    """

    data: str
    nobs: int
    fit: Callable
    truth: Mapping[str, float]
    clean: bool = False
    binary: bool = False

    def is_met(self, row):
        return (
            row["Silent misses"] <= MAX_SILENT
            and not (self.clean and row["Warned"] > MAX_WARNED)
            and not (self.binary and row["Coverage"] < MIN_BINARY)
        )


def measure(cell, n_reps):
    """The cell's rates in percent, each for the term that does worst.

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

    rates = {
        "Coverage": np.mean(covered, axis=0).min(),
        "Warned": np.mean(warned),
        "Silent misses": silent.max(),
        "Refused": 1 - len(covered) / n_reps,
    }
    return {"Data": cell.data, "n": cell.nobs} | {
        name: round(100 * float(rate), 1) for name, rate in rates.items()
    }


def report(title, cells, n_reps=N_SETS):
    """Print the table of these cells, and return whether each met its target."""
    cells = list(cells)
    rows = [measure(cell, n_reps) for cell in cells]
    show(f"{title}: default 95% intervals in {n_reps:,} data sets a cell, in %", rows)
    return all(cell.is_met(row) for cell, row in zip(cells, rows, strict=True))


def resample(frame, rng, nobs=None):
    """Rows drawn with replacement, so that the frame's own coefficients are the truth."""
    return frame.iloc[rng.integers(len(frame), size=nobs or len(frame))].reset_index(drop=True)
