"""A stratified cluster sample, described by its columns."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.diagnostics import report
from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray, PerRow, Seed
from samplepower.inputs.frames.rows import Rows
from samplepower.sampling.designs import resampling
from samplepower.sampling.designs.base import read_weights, remember
from samplepower.sampling.designs.calibrated import Calibratable
from samplepower.sampling.designs.replicates import OnFailure, ReplicateDesign
from samplepower.sampling.designs.resampling import Method
from samplepower.sampling.designs.structure import (
    SinglePsu,
    Structure,
    implied_weights,
    of_certainty,
    read_structure,
    sampled_by_row,
)
from samplepower.sampling.variance.linearized import Linearized, Stage


@dataclass(frozen=True, eq=False)
class SurveyDesign(Calibratable):
    """Weights, strata and clusters, for ``design=`` in any model. Variances are linearised.

    Each of the first four arguments is a column name, a Series or an array.

    Parameters
    ----------
    weights : optional
        Sampling weights; by default those that ``fpc`` implies, or 1. Rows with weight zero are
        left out, and their PSUs stay in the variance but add no degree of freedom.
    strata : optional
        The strata. A list of columns means their combinations, all at the first stage.
    psu : optional
        The primary sampling units, whose labels may repeat from stratum to stratum. Without it
        each row is its own unit. A list of columns gives the units of each stage, first to last.
    fpc : optional
        The number of PSUs in each stratum's population, or, if no value is above 1, the share of
        them that was sampled. One number serves for every stratum. Without it, PSUs are treated as
        drawn with replacement. A list gives it for each stage, and adds the later stages'
        variance; if it is one longer than ``psu``, the rows are the last stage's units.
    single_psu : {"raise", "center", "certainty"}
        For a stratum with one PSU: raise an error, compare it with the mean of all PSUs, or let it
        add no variance but that of its later stages.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes2.load_pandas().data
    >>> design = sp.SurveyDesign(weights="finalwgt", strata="stratid", psu="psuid")
    >>> model = sp.PermutationRegressionEstimator.from_formula("highbp ~ 1", data, design=design)
    >>> mean = model.fit()
    >>> print(f"{mean.params['mean']:.4f} ({mean.bse['mean']:.4f})")
    0.3687 (0.0143)
    """

    weights: PerRow = None
    strata: PerRow = None
    psu: PerRow = None
    _: KW_ONLY
    fpc: PerRow = None
    single_psu: SinglePsu = "raise"

    def __post_init__(self) -> None:
        check_option("single_psu", self.single_psu, SinglePsu)

    @property
    def _columns(self) -> list[PerRow]:
        return [self.weights, self.strata, self.psu]

    def _read(self, rows: Rows) -> tuple[Linearized, list[Structure]]:
        given = None if self.weights is None else read_weights(rows, self.weights)
        is_full = given is not None and len(given) == len(rows.index) and given.all()
        zeros = None if is_full else self.weights
        stages = read_structure(rows, zeros, self.strata, self.psu, self.fpc, self.single_psu)
        weights = implied_weights(stages) if given is None else given
        first, *later = (
            Stage(
                x.psu,
                x.stratum,
                x.variance_share * x.sizes / np.maximum(x.sizes - 1, 1),
                x.lonely,
                x.idle,
            )
            for x in stages
        )
        facts = {"No. strata": len(first.factor), "No. PSUs": len(first.stratum)}
        design = Linearized(
            weights=weights,
            sampled=sampled_by_row(stages),
            df=0,
            method="linearized",
            facts=facts | ({"No. stages": len(stages)} if later else {}),
            psu=first.unit,
            stratum=first.stratum,
            factor=first.factor,
            lonely=first.lonely,
            idle=first.idle,
            later=later,
        ).counted()
        clustered = len(stages[-1].stratum) < len(weights)
        return replace(design, notes=report(of_certainty(stages, weights, clustered))), stages

    def _bind(self, rows: Rows) -> Linearized:
        return self._read(rows)[0]

    def _weights_of(self, rows: Rows) -> FloatArray:
        if self.weights is not None:
            return super()._weights_of(rows)
        # Rows that a model dropped need not have a place in the design. They then count alike.
        with collect_warnings(), suppress(ValueError):
            return self._bind(rows).weights
        return np.ones(len(rows.kept))

    def to_replicates(
        self,
        data: Any,
        method: Method = "jackknife",
        *,
        fay: float | None = None,
        n_replicates: int | None = None,
        rng: Seed = None,
        on_failure: OnFailure = "raise",
    ) -> ReplicateDesign:
        """Build replicate weights for the rows of ``data``.

        Parameters
        ----------
        method : {"jackknife", "brr", "fay", "bootstrap"}
            Delete one PSU at a time; balanced half-samples, which need two PSUs in each stratum;
            Fay's variant of them; or the Rao-Wu bootstrap.
        fay : float, optional
            The share of its weight that the other half-sample keeps; 0.5 for ``method="fay"``.
        n_replicates, rng : optional
            The number of bootstrap replicates, by default 500, and their seed.
        on_failure : {"raise", "drop"}
            For a replicate that cannot be fitted or calibrated, as in ``ReplicateDesign``.
        """
        check_option("method", method, Method)
        if fay and method not in ("brr", "fay"):
            raise ValueError(f"fay is for method='fay', not {method!r}.")
        if n_replicates is not None and method != "bootstrap":
            raise ValueError(f"The design itself decides n_replicates for method={method!r}.")
        rows = Rows.of(data)
        design, stages = self._read(rows)
        if method == "jackknife":
            factors, scales = resampling.jackknife(stages)
        elif method == "bootstrap":
            count = check_count(
                "n_replicates", 500 if n_replicates is None else n_replicates, at_least=2
            )
            factors, scales = resampling.bootstrap(stages, count, np.random.default_rng(rng))
        else:
            fay = check_number(
                "fay", 0.5 * (method == "fay") if fay is None else fay, at_least=0, below=1
            )
            factors, scales = resampling.half_samples(stages, fay)
        factors *= design.weights[:, None]
        names = [f"{method}_{j + 1}" for j in range(len(scales))]
        return ReplicateDesign(
            pd.Series(design.weights, rows.index),
            pd.DataFrame(factors, rows.index, names),
            "fay" if fay else method,
            fay=fay or 0.0,
            scale=scales,
            df=design.df,
            on_failure=on_failure,
            sampled=None if design.sampled is None else pd.Series(design.sampled, rows.index),
            _built_for=remember(rows, self._columns),
        )
