"""A survey that comes with replicate weights."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.errors import listed, warn
from samplepower.base.types import FloatArray, PerRow
from samplepower.inputs.frames import Rows, get_column, read_matrix
from samplepower.survey.variance import Replicated, rank_df
from samplepower.survey.weights import Design, check_weights, read_weights

ReplicateMethod = Literal["brr", "fay", "jackknife", "bootstrap", "sdr"]
Center = Literal["estimate", "replicates"]
OnFailure = Literal["raise", "drop"]

# The checks of the weights' pattern look at this many rows, evenly spread.
_LOOK = 5000


@dataclass(frozen=True, eq=False)
class ReplicateDesign(Design):
    """Supplied replicate weights, for ``design=`` in any model, which is refitted with each.

    The variance is the sum over R replicates of a scale times the squared deviation. The scale is
    1 / (R (1 - fay)^2) for "brr" and "fay", (R - 1) / R for "jackknife", 1 / (R - 1) for
    "bootstrap", and 4 / R for "sdr" (successive differences).

    Parameters
    ----------
    weights : str, Series or array
        The full-sample weights.
    replicates : list of str, DataFrame or array
        The replicate weights, or the names of their columns.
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

    def _read_replicates(self, rows: Rows) -> tuple[FloatArray, list[str]]:
        given = self.replicates
        if np.ndim(given) == 1 and all(isinstance(name, str) for name in given):
            if rows.frame is None:
                raise ValueError("replicates names columns, but this model has no frame.")
            if isinstance(self.weights, str) and self.weights in list(given):
                raise ValueError(f"replicates includes the full-sample weights {self.weights!r}.")
            for name in given:
                get_column(rows.frame, name)
            given = rows.frame[list(given)]
        matrix, names = read_matrix("replicates", given, rows, "replicate ")
        if len(names) < 2:
            raise ValueError(f"At least two replicates are needed; got {listed(names)}.")
        for name, column in zip(names, matrix.T, strict=True):
            check_weights(f"The replicate weight {name!r}", column, rows)
        return matrix, names

    def _check_pattern(self, weights: FloatArray, replicates: FloatArray) -> None:
        """Catch the usual mismatches between the weights and their description."""
        average = replicates.mean(axis=1)
        off = np.abs(average - weights).mean()
        if (
            off > 2 * np.abs(average - 1).mean() + 1e-9
            or not 0.5 < average.sum() / weights.sum() < 2
        ):
            advice = (
                "They are weights already: leave out multipliers=True."
                if self.multipliers
                else "If they are multipliers of the weights, as it seems, pass multipliers=True."
            )
            raise ValueError(
                f"The replicate weights average {average.mean():.4g} and do not follow the "
                f"full-sample weights, which average {weights.mean():.4g}. {advice}"
            )
        # Whatever the method, a typical row's squared changes add up to 1 under the right scales.
        changes = np.square(replicates / weights[:, None] - 1) @ self._scales(replicates.shape[1])
        factor = float(np.sqrt(np.median(changes)))
        if self.scale is None and not 0.8 < factor < 1.25:
            advice = (
                "A stratified jackknife needs scale=: (n - 1) / n for a stratum of n PSUs."
                if self.method == "jackknife"
                else "Check the method and the Fay coefficient in the survey's documentation."
            )
            warn(
                f"The replicate weights vary {factor:.2f} times as much as their description "
                f"implies, and the standard errors are off by as much. {advice}"
            )

    def _check_rows(self, rows: Rows) -> None:
        """Raise if the weights were built for other rows, as after sorting or filtering."""
        for name, built_for in (self._built_for or {}).items():
            if rows.frame is not None and name in rows.frame.columns:
                then, now = (
                    np.asarray(rows.take("The replicate design", x), dtype=object)
                    for x in (built_for, name)
                )
                if not (then == now).all():
                    raise ValueError(
                        f"Column {name!r} is not what it was when to_replicates made these "
                        "weights. If the frame was sorted or filtered, pass the original, with "
                        "subset=."
                    )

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

    def _bind(self, rows: Rows) -> Replicated:
        self._check_rows(rows)
        weights = read_weights(rows, self.weights)
        replicates, names = self._read_replicates(rows)
        if self.multipliers:
            replicates *= weights[:, None]
        step = max(1, len(weights) // _LOOK)
        self._check_pattern(weights[::step], replicates[::step])
        df = self.df or rank_df(replicates)
        if df < 1 or (len(weights) < len(rows.index) and rank_df(replicates) < 1):
            raise ValueError(
                "The usable rows' replicate weights are all in proportion, as they are within one "
                "PSU, so there is no variance estimate."
            )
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
