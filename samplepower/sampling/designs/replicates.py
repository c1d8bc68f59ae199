"""A survey that comes with replicate weights."""

from __future__ import annotations

from collections import Counter
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inputs.frames.columns import as_floats, refuse_infinite
from samplepower.inputs.frames.rows import Rows, align, get_column, read_matrix
from samplepower.sampling.designs import replicate_checks
from samplepower.sampling.designs.base import check_same_rows, read_weights
from samplepower.sampling.designs.calibrated import Calibratable
from samplepower.sampling.variance.replicate_weights import ReplicateWeights
from samplepower.sampling.variance.replicated import ONE_PSU, Replicated

ReplicateMethod = Literal["brr", "fay", "jackknife", "bootstrap", "sdr"]
Center = Literal["estimate", "replicates"]
OnFailure = Literal["raise", "drop"]

# The checks of the weights' pattern look at this many rows, evenly spread.
_LOOK = 500


@dataclass(frozen=True, eq=False)
class ReplicateDesign(Calibratable):
    """Supplied replicate weights, for ``design=`` in any model, which is refitted with each.

    The variance is the sum over R replicates of a scale times the squared deviation. The scale is
    1 / (R (1 - fay)^2) for "brr" and "fay", (R - 1) / R for "jackknife", 1 / (R - 1) for
    "bootstrap", and 4 / R for "sdr" (successive differences).

    Parameters
    ----------
    weights : str, Series or array
        The full-sample weights. A row of weight zero still counts in the replicates that weight it.
    replicates : list of str, DataFrame or array
        The replicate weights, or the names of their columns. Some may be negative.
    method : {"brr", "fay", "jackknife", "bootstrap", "sdr"}
    fay : float
        Fay's coefficient, from the survey's documentation.
    scale : float or array, optional
        The scale, or one for each replicate. A stratified jackknife needs it.
    center : {"estimate", "replicates"}
        Take deviations from the full-sample estimate, or from the replicates' mean.
    df : int, optional
        The degrees of freedom; by default the rank of the replicate weights minus 1.
    multipliers : bool
        Whether ``replicates`` must still be multiplied by ``weights``.
    on_failure : {"raise", "drop"}
        When a replicate cannot be fitted: raise an error, or warn and scale up the others.
    sampled : str, Series or array, optional
        The first-stage sampling fraction, if the weights or the scale allow for one. It keeps the
        variance from subsampling or missing answers from being reduced along with the rest.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes2_brr.load_pandas().data
    >>> design = sp.ReplicateDesign("finalwgt", [f"brr_{j}" for j in range(1, 33)], "brr")
    >>> model = sp.PermutationRegressionEstimator.from_formula("weight ~ 1", data, design=design)
    >>> mean = model.fit()
    >>> print(f"{mean.params['mean']:.3f} ({mean.bse['mean']:.3f})")
    71.846 (0.519)
    """

    weights: PerRow = field(repr=False)
    replicates: Any = field(repr=False)
    method: ReplicateMethod = "brr"
    _: KW_ONLY
    fay: float = 0.0
    scale: Any = field(default=None, repr=False)
    center: Center = "estimate"
    df: int | None = None
    multipliers: bool = False
    on_failure: OnFailure = "raise"
    sampled: PerRow = field(default=None, repr=False)
    _built_for: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_option("method", self.method, ReplicateMethod)
        check_option("center", self.center, Center)
        check_option("on_failure", self.on_failure, OnFailure)
        check_number("fay", self.fay, at_least=0, below=1)
        if self.df is not None:
            check_count("df", self.df)
        if self.method == "fay" and not self.fay:
            raise ValueError("method='fay' needs the survey's coefficient, such as fay=0.5.")
        if self.fay and self.method not in ("brr", "fay"):
            raise ValueError(f"fay is for method='fay', not {self.method!r}.")
        if isinstance(self.replicates, str):
            raise TypeError(
                "replicates must be a list of column names, a frame or an array. For columns with "
                f"a common prefix, pass data.filter(like={self.replicates!r})."
            )

    def _read_columns(self, rows: Rows) -> tuple[list[Any], list[str], object]:
        """Each replicate on all of the caller's rows, its name, and the frame that holds them."""
        given = self.replicates
        if np.ndim(given) == 1 and all(isinstance(name, str) for name in given):
            if rows.frame is None:
                raise ValueError("replicates names columns, but this model has no frame.")
            names, frame = list(given), rows.frame
            series = [get_column(frame, name) for name in names]
        elif isinstance(given, pd.DataFrame):
            frame = align("replicates", given, rows.index).copy(deep=False)
            names, series = list(map(str, frame.columns)), [x for _, x in frame.items()]
        elif type(given) is np.ndarray and given.ndim == 2 and len(given) == len(rows.index):
            names = [f"replicate {j + 1}" for j in range(given.shape[1])]
            frame, series = None, list(given.T)
        else:
            everything = replace(rows, kept=np.arange(len(rows.index)))
            matrix, names = read_matrix("replicates", given, everything, "replicate ")
            frame, series = None, list(matrix.T)
        if len(set(names)) < len(names):
            repeated = [name for name, count in Counter(names).items() if count > 1]
            raise ValueError(f"replicates has repeated column names: {listed(repeated)}.")
        full = self.weights if isinstance(self.weights, str) else getattr(self.weights, "name", 0)
        if isinstance(full, str) and full in names:
            raise ValueError(f"replicates includes the full-sample weights {full!r}.")
        if len(names) < 2:
            raise ValueError(f"At least two replicates are needed; got {listed(names)}.")
        columns = [
            getattr(x, "values", x)
            if isinstance(x.dtype, np.dtype) and x.dtype.kind in "iuf"
            else as_floats(name, x)
            for name, x in zip(names, series, strict=True)
        ]
        return columns, names, frame

    def _read_replicates(
        self, rows: Rows, weights: FloatArray
    ) -> tuple[ReplicateWeights, list[str]]:
        columns, names, owner = self._read_columns(rows)
        kept = None if len(rows.kept) == len(rows.index) else rows.kept
        replicates = ReplicateWeights(columns, kept, weights if self.multipliers else None, owner)
        for j in np.flatnonzero(~np.isfinite(replicates.totals)).tolist():
            refuse_infinite(names[j], replicates.column(j))
            missing = np.isnan(replicates.column(j))
            raise ValueError(
                f"The replicate weight {names[j]!r} is missing in {counted(int(missing.sum()))}, "
                f"such as {listed(rows.labels[missing][:3])}. A row that should not count needs "
                "the weight 0."
            )
        look: Any = slice(None, None, max(1, len(weights) // _LOOK))
        if not weights.all():
            replicate_checks.check_weightless(weights, replicates)
            look = np.flatnonzero(weights)[:: max(1, np.count_nonzero(weights) // _LOOK)]
        some, full = np.ascontiguousarray(replicates.part(look)), weights[look].copy()
        if self._built_for is None:
            halves = self.method in ("brr", "fay") and self.scale is None
            given = some / full if self.multipliers else some
            replicate_checks.refuse_strangers(full, given, names, self.multipliers, halves)
        replicate_checks.check_level(full, some, self.multipliers)
        if self.scale is None:
            replicate_checks.check_spread(
                full, some, self._scales(len(names)), self.method, self.sampled is not None
            )
        return replicates, names

    def _scales(self, count: int) -> FloatArray:
        defaults = {
            "jackknife": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
            "sdr": 4 / count,
        }
        default = defaults.get(self.method, 1 / (count * (1 - self.fay) ** 2))
        scales = np.asarray(default if self.scale is None else self.scale, dtype=float)
        if scales.shape not in ((), (count,)) or not (
            np.isfinite(scales).all() and scales.min() >= 0 < scales.max()
        ):
            raise ValueError(
                f"scale must be one positive number, or one for each of {count} replicates."
            )
        return np.full(count, scales)

    @property
    def _columns(self) -> list[PerRow]:
        return [self.weights, *(self._built_for or {})]

    def _in_replicates(self, rows: Rows) -> BoolArray:
        found = super()._in_replicates(rows)
        if not self.multipliers:
            replicates = ReplicateWeights(self._read_columns(rows)[0], rows.kept)
            for j in range(replicates.shape[1]):
                found |= np.abs(replicates.column(j)) > 0
        return found

    def _bind(self, rows: Rows) -> Replicated:
        check_same_rows(rows, self._built_for or {}, "to_replicates")
        weights = read_weights(rows, self.weights)
        if not weights.any():
            raise ValueError("Every usable row has zero weight.")
        replicates, names = self._read_replicates(rows, weights)
        df = self.df or replicates.df()
        if df < 1 or (len(weights) < len(rows.index) and replicates.df(at_most=1) < 1):
            raise ValueError(ONE_PSU)
        return Replicated(
            weights=weights,
            sampled=None if self.sampled is None else rows.take_floats("sampled", self.sampled),
            df=int(df),
            method="fay" if self.fay else self.method,
            facts={"No. replicates": len(names)},
            replicates=replicates,
            names=names,
            scales=self._scales(len(names)),
            on_estimate=self.center == "estimate",
            drop_failed=self.on_failure == "drop",
        )
