"""Which errors a fit was asked for: the arguments of ``fit``, checked against its design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.checks import check_option
from samplepower.base.diagnostics import Note
from samplepower.base.errors import listed
from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.estimators.linear import LeastSquares
from samplepower.inputs.partitions.source import Source
from samplepower.sampling.variance.bound import DesignVariance


@dataclass(frozen=True)
class Errors:
    """A ``design`` decides the covariance. Otherwise ``cov_type`` does; None lets the fit choose.

    With clusters, ``groups`` has the codes of the rows in memory, and ``source`` is grouped.
    """

    cov_type: str | None = None
    design: DesignVariance | None = None
    groups: IntArray | None = None
    source: Source | None = None
    small_sample: bool | None = None
    #: The ``groups`` as the caller gave them.
    given: PerRow = None

    @classmethod
    def read(
        cls,
        source: Source,
        design: DesignVariance | None,
        offered: Any,
        cov_type: str | None,
        groups: PerRow,
        cov_kwds: Mapping[str, Any] | None,
        small_sample: bool | None,
    ) -> Errors:
        if small_sample not in (None, True, False):
            raise TypeError(f"small_sample must be True, False or None; got {small_sample!r}.")
        if design is not None:
            refuse_with_design(cov_type=cov_type, groups=groups, cov_kwds=cov_kwds)
            return cls(design=design, source=source, small_sample=small_sample is not False)
        if unknown := set(cov_kwds or {}) - {"groups"}:
            raise TypeError(f"cov_kwds takes only 'groups'; got {listed(sorted(unknown))}.")
        if cov_kwds and groups is not None:
            raise TypeError("groups was given twice, by itself and in cov_kwds.")
        groups = cov_kwds["groups"] if cov_kwds else groups
        is_grouped = groups is not None or source.cluster_sizes is not None
        if cov_type is None and is_grouped:
            cov_type, small_sample = "cluster", small_sample is not False
        cov_type = spelt(cov_type)
        if cov_type is not None:
            check_option("cov_type", cov_type, offered)
        if (cov_type == "cluster") != is_grouped:
            raise ValueError(
                "cov_type='cluster' and groups= go together; got "
                f"cov_type={cov_type!r} {'with' if is_grouped else 'without'} groups."
            )
        source = source if groups is None else source.grouped(groups)
        return cls(cov_type, None, source.examples.groups, source, small_sample, groups)

    @property
    def is_default(self) -> bool:
        """Whether the covariance is the fit's to choose."""
        return self.cov_type is None and self.design is None

    def choosing(self, cov_type: str) -> Errors:
        """The errors that a default fit settles on. By default, robust ones are adjusted."""
        if not self.is_default:
            return self
        adjusted = (
            True if self.small_sample is None and cov_type != "nonrobust" else self.small_sample
        )
        return replace(self, cov_type=cov_type, small_sample=adjusted)

    @property
    def is_adjusted(self) -> bool:
        """Whether robust errors of independent rows get their small-sample adjustments."""
        return bool(self.small_sample) and self.cov_type in ("HC1", "HC2", "HC3")

    @property
    def is_padded(self) -> bool:
        """Whether the errors of clusters or a design allow for the rare values of an outcome."""
        return bool(self.small_sample) and (self.design is not None or self.cov_type == "cluster")

    def unseen_in(self, fit: LeastSquares) -> FloatArray | None:
        """What these errors add to each row's variance in a regression, if anything."""
        if self.is_adjusted:
            return fit.unseen_variances
        return fit.rare_variances if self.is_padded and fit.rare_variances.any() else None

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of ``fit`` that ask for just these errors."""
        found = {"cov_type": self.cov_type, "groups": self.given, "small_sample": self.small_sample}
        return {name: value for name, value in found.items() if value is not None}

    def among(self, groups: IntArray | None) -> Errors:
        """The same errors for other rows in memory, which have these clusters."""
        return replace(
            self, groups=None if groups is None else np.unique(groups, return_inverse=True)[1]
        )


def spelt(cov_type: Any) -> Any:
    """A ``cov_type`` in any letter case, as the package spells it."""
    if not isinstance(cov_type, str):
        return cov_type
    return cov_type.upper() if cov_type.lower().startswith("hc") else cov_type.lower()


def refuse_with_design(**options: object) -> None:
    """Raise if a fit with a design was also told how to compute its covariance."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot be used with design=, which decides the covariance. Clusters "
                "belong in the design, as psu=."
            )


def robust_note(reason: str | None) -> list[Note]:
    """The remark that says why a default fit took robust errors, if it did."""
    note = f"The standard errors are robust, and adjusted for small samples, because {reason}."
    return [note] if reason else []
