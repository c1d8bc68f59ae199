"""What the core asks of an estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, TypeVar

from samplepower.base.types import FloatArray

_Columns = TypeVar("_Columns", contravariant=True)


class Estimator(Protocol[_Columns]):
    """How to fit weighted rows, and each row's influence on the estimate.

    It knows nothing of strata, clusters or phases. Any object with these three members will do;
    there is no need to subclass. Under ``EstimatorModel``, ``columns`` is a dict of float arrays
    with no missing value. Some weights may be zero, and the arrays must not be changed.

    Attributes
    ----------
    names : list of str
        The names of the k estimates.
    """

    @property
    def names(self) -> list[str]: ...

    def fit(
        self, columns: _Columns, weights: FloatArray, start: FloatArray | None = None
    ) -> FloatArray:
        """The k estimates. ``start`` is given for a replicate, and lies close to them.

        Raise a ``ValueError`` that says why, if these rows give no estimate.
        """

    def influence(self, columns: _Columns, weights: FloatArray, params: FloatArray) -> FloatArray:
        """Each row's weight times the derivative of the estimates in that weight: (rows, k).

        The estimation error is about the sum of these. For a mean they are
        ``weights * (y - mean) / weights.sum()``.
        """


@dataclass(frozen=True)
class Hat:
    """What an estimator's optional ``hat(columns, weights, params)`` gives, for small samples.

    ``basis`` is (p, rows), and its squares sum to the leverages. ``resid`` is standardised, and
    ``expected`` is the influence that a row would have with a residual of the usual size.
    """

    basis: FloatArray
    resid: FloatArray
    expected: FloatArray | None = None
