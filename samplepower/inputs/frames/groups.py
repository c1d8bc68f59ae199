"""The clusters that a cluster-robust covariance is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from samplepower.base.errors import listed
from samplepower.base.types import IntArray, PerRow
from samplepower.inputs.frames.rows import Rows


def given_groups(cov_type: str, groups: PerRow, cov_kwds: Mapping[str, Any] | None) -> PerRow:
    """The argument, from ``groups=`` or from statsmodels' ``cov_kwds={"groups": ...}``."""
    unknown = set(cov_kwds or {}) - {"groups"}
    if unknown:
        raise TypeError(f"cov_kwds takes only 'groups'; got {listed(sorted(unknown))}.")
    if cov_kwds:
        if groups is not None:
            raise TypeError("groups was given twice, by itself and in cov_kwds.")
        groups = cov_kwds["groups"]
    if (cov_type == "cluster") != (groups is not None):
        raise ValueError(
            "cov_type='cluster' and groups= go together; got "
            f"cov_type={cov_type!r} {'without' if groups is None else 'with'} groups."
        )
    return groups


def refuse_one_cluster(labels: Any) -> None:
    if len(labels) < 2:
        raise ValueError(
            f"groups has the single cluster {listed(labels)}; at least two are needed."
        )


def read_groups(
    rows: Rows, cov_type: str, groups: PerRow, cov_kwds: Mapping[str, Any] | None
) -> IntArray | None:
    """Cluster codes on the kept rows, if there are groups."""
    if (groups := given_groups(cov_type, groups, cov_kwds)) is None:
        return None
    codes, labels = rows.take_codes("groups", groups)
    refuse_one_cluster(labels)
    return codes
