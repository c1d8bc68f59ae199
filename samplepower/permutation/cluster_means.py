"""The predictor of a realised cluster's mean in a two-stage sample (the paper's section 7)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number
from samplepower.base.errors import counted, listed
from samplepower.base.summary import Printable, Summary
from samplepower.base.types import PerRow
from samplepower.inputs.frames.rows import Rows


@dataclass(frozen=True, repr=False)
class ClusterMeans(Printable):
    """Predicted means of the sampled clusters.

    Attributes
    ----------
    predicted, sample_means, shrinkage, nobs : Series
        By cluster. ``shrinkage`` is the share of the way from its own mean to ``overall_mean``.
    between, within : float
        The variance components, as given or as estimated.
    n_dropped : int
        The rows that had no outcome.
    """

    predicted: pd.Series
    sample_means: pd.Series
    shrinkage: pd.Series
    nobs: pd.Series
    overall_mean: float
    between: float
    within: float
    n_dropped: int

    def to_frame(self) -> pd.DataFrame:
        """One row for each cluster."""
        return pd.concat([self.nobs, self.sample_means, self.shrinkage, self.predicted], axis=1)

    def summary(self) -> Summary:
        """The variance components and the predictions."""
        facts = {
            "Overall mean": self.overall_mean,
            "Rows dropped": self.n_dropped,
            "Variance between": self.between,
            "Variance within": self.within,
        }
        return Summary("Predicted Cluster Means", facts, [self.to_frame()])


def predict_cluster_means(
    data: Any,
    outcome: PerRow,
    cluster: PerRow,
    cluster_size: PerRow,
    *,
    between: float | None = None,
    within: float | None = None,
) -> ClusterMeans:
    """Predict the true mean of each sampled cluster, of which only some units were measured.

    Each cluster's sample mean is shrunk toward the overall mean, by the share of its variance that
    comes from sampling within it. The paper has clusters of equal size; with unequal ones each has
    its own shrinkage, and the overall mean weights them by their precision.

    Parameters
    ----------
    data : DataFrame
        The sampled units.
    outcome, cluster : str, Series or array
    cluster_size : float, str, Series or array
        The number of units in a whole cluster (M), or ``np.inf``.
    between, within : float, optional
        The variance of the clusters' true means, and the mean variance within them. One that is not
        given is estimated by the analysis of variance, and is never negative.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = {"y": [1, 3, 7, 9], "school": ["a", "a", "b", "b"]}
    >>> sp.predict_cluster_means(data, "y", "school", 4, between=1, within=4).predicted.tolist()
    [3.5, 6.5]
    """
    rows = Rows.of(data)
    values = rows.take_floats("outcome", outcome)
    rows, values = rows.drop(np.isnan(values), "with no outcome"), values[~np.isnan(values)]
    codes, labels = rows.take_codes("cluster", cluster)
    if len(labels) < 2:
        raise ValueError(f"At least two clusters with an outcome are needed; found {len(labels)}.")
    counts = np.bincount(codes)
    means = np.bincount(codes, values) / counts
    if isinstance(cluster_size, int | float | np.number):
        sizes = np.full(len(labels), float(cluster_size))
    else:
        by_row, sizes = rows.take_floats("cluster_size", cluster_size), np.empty(len(labels))
        sizes[codes] = by_row
        if (sizes[codes] != by_row).any():
            raise ValueError("cluster_size must be known, and the same in every row of a cluster.")
    small = np.flatnonzero(~(sizes >= counts))
    if len(small):
        raise ValueError(
            f"Cluster {listed([labels[small[0]]])} has {counted(int(counts[small[0]]))}, more than "
            f"its cluster_size of {sizes[small[0]]:g}."
        )
    if within is None:
        if len(values) == len(labels):
            raise ValueError("No cluster has two rows, so the variance within them must be given.")
        within = np.square(values - means[codes]).sum() / (len(values) - len(labels))
    within = check_number("within", within, at_least=0)
    noise = (1 - counts / sizes) * within / counts
    if between is None:
        between = max(means.var(ddof=1) - noise.mean(), 0.0)
    variances = check_number("between", between, at_least=0) + noise
    exact = variances == 0
    overall = float(
        means[exact].mean() if exact.any() else np.average(means, weights=1 / variances)
    )
    shrinkage = np.divide(noise, variances, out=np.zeros(len(labels)), where=~exact)
    index = pd.Index(labels, name=cluster if isinstance(cluster, str) else None)
    return ClusterMeans(
        pd.Series(means - shrinkage * (means - overall), index, name="predicted"),
        pd.Series(means, index, name="sample_mean"),
        pd.Series(shrinkage, index, name="shrinkage"),
        pd.Series(counts, index, name="nobs"),
        overall,
        float(between),
        within,
        sum(rows.dropped.values()),
    )
