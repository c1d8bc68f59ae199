"""A stratified cluster sample, described by its columns."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.types import PerRow, Seed
from samplepower.inputs.frames import Rows
from samplepower.survey import resampling
from samplepower.survey.replicates import ReplicateDesign
from samplepower.survey.resampling import Method
from samplepower.survey.structure import SinglePsu, Structure, read_structure
from samplepower.survey.variance import Linearized
from samplepower.survey.weights import Design, read_weights


@dataclass(frozen=True, eq=False)
class SurveyDesign(Design):
    """Weights, strata and clusters, for ``design=`` in any model. Variances are linearised.

    Each of the first four arguments is a column name, a Series or an array.

    Parameters
    ----------
    weights : optional
        Sampling weights. Rows with weight zero are left out, and their PSUs stay in the design.
    strata, psu : optional
        Strata, and primary sampling units, whose labels may repeat from stratum to stratum.
        Without ``psu`` each row is its own unit.
    fpc : optional
        The number of PSUs in each stratum's population, or, if no value is above 1, the share of
        them that was sampled. One number serves for every stratum. Without it, PSUs are treated as
        drawn with replacement.
    single_psu : {"raise", "center", "certainty"}
        For a stratum with one PSU: raise an error, compare it with the mean of all PSUs, or let it
        add no variance.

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

    def _structure(self, rows: Rows) -> Structure:
        return read_structure(rows, self.strata, self.psu, self.fpc, self.single_psu)

    def _bind(self, rows: Rows) -> Linearized:
        weights, structure = read_weights(rows, self.weights), self._structure(rows)
        sizes = structure.sizes
        return Linearized(
            weights=weights,
            sampled=structure.sampled_by_row,
            df=structure.df,
            method="linearized",
            facts={"No. strata": len(sizes), "No. PSUs": len(structure.stratum)},
            psu=structure.psu,
            stratum=structure.stratum,
            factor=(1 - structure.sampled) * sizes / np.maximum(sizes - 1, 1),
            lonely=structure.lonely,
        )

    def to_replicates(
        self,
        data: Any,
        method: Method = "jackknife",
        *,
        fay: float | None = None,
        n_replicates: int | None = None,
        rng: Seed = None,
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
        """
        check_option("method", method, Method)
        if fay and method not in ("brr", "fay"):
            raise ValueError(f"fay is for method='fay', not {method!r}.")
        if n_replicates is not None and method != "bootstrap":
            raise ValueError(f"The design itself decides n_replicates for method={method!r}.")
        rows = Rows.of(data)
        weights, structure = read_weights(rows, self.weights), self._structure(rows)
        if method == "jackknife":
            factors, scales = resampling.jackknife(structure)
        elif method == "bootstrap":
            count = check_count(
                "n_replicates", 500 if n_replicates is None else n_replicates, at_least=2
            )
            factors, scales = resampling.bootstrap(structure, count, np.random.default_rng(rng))
        else:
            fay = check_number(
                "fay", 0.5 * (method == "fay") if fay is None else fay, at_least=0, below=1
            )
            factors, scales = resampling.half_samples(structure, fay)
        names = [f"{method}_{j + 1}" for j in range(len(scales))]
        sampled = structure.sampled_by_row
        columns = [name for name in (self.weights, self.strata, self.psu) if isinstance(name, str)]
        return ReplicateDesign(
            pd.Series(weights, rows.index),
            pd.DataFrame(factors[structure.psu] * weights[:, None], rows.index, names),
            "fay" if fay else method,
            fay=fay or 0.0,
            scale=scales,
            df=structure.df,
            sampled=None if sampled is None else pd.Series(sampled, rows.index),
            _built_for={name: rows.take(name, name).copy() for name in columns},
        )
