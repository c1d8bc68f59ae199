"""The estimated power curve of a test on survey data, with confidence bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from samplepower.base.checks import check_covariance, check_number, check_option, check_probability
from samplepower.base.plotting import finish_power_axes, get_axes, literal
from samplepower.base.summary import Printable, Summary
from samplepower.base.types import FloatArray, Numbers
from samplepower.numerics.distributions import t_critical
from samplepower.power_curves import kernel
from samplepower.results.foreign import Estimates

Method = Literal["known-variance", "independent", "bonferroni", "scheffe"]


@dataclass(frozen=True, repr=False)
class CurveComparison(Printable):
    """How a second curve differs from a first.

    Attributes
    ----------
    horizontal_shift : float
        Its estimate minus the first's. This is its bias, if the first is unbiased.
    vertical_shift : float
        Its size minus the first's. It is positive if its test understates the variance.
    slope_ratio : float
        The first's true standard error over its own. Below 1, its curve is flatter.
    """

    horizontal_shift: float
    vertical_shift: float
    slope_ratio: float

    def to_frame(self) -> pd.DataFrame:
        """The three figures as one row."""
        return pd.DataFrame([vars(self)])

    def summary(self) -> Summary:
        """The three figures."""
        facts = {name.replace("_", " ").capitalize(): value for name, value in vars(self).items()}
        return Summary("The Second Power Curve against the First", facts)


class PowerCurve(Printable):
    """The chance that a two-sided test rejects each null value, if the estimate is the truth.

    Parameters
    ----------
    estimate : float
    variance : float
        The estimate's variance by a method that you trust, such as a design-based one.
    test_variance : float, optional
        The variance that the test uses; by default the trusted one.
    df : float, optional
        The degrees of freedom of ``variance``.
    alpha : float
        The test's nominal level.
    use_t : bool
        Whether the test and the bounds use t quantiles with ``df``, or normal ones as in the paper.
    joint_cov : array_like, optional
        The 2 by 2 covariance of the estimate and ``variance``, for Scheffe's bounds.
    replicates : array_like, optional
        Instead of ``joint_cov``: the estimate from each replicate, or pairs of an estimate and its
        variance. Their scale does not matter. Estimates alone say how unstable the variance is, but
        leave it uncorrelated with the estimate.

    Attributes
    ----------
    size : float
        The test's true rate of type I errors.
    coverage, width : float
        Those of the confidence interval that goes with the test.

    Examples
    --------
    >>> import samplepower as sp
    >>> curve = sp.PowerCurve(10.0, variance=4.0, test_variance=1.0)
    >>> round(curve.size, 3), round(curve.power(15.0), 3)
    (0.327, 0.936)
    """

    def __init__(
        self,
        estimate: float,
        variance: float,
        test_variance: float | None = None,
        df: float | None = None,
        alpha: float = 0.05,
        *,
        use_t: bool = False,
        joint_cov: Any = None,
        replicates: Any = None,
    ) -> None:
        self.estimate = check_number("estimate", estimate)
        self.variance = check_number("variance", variance, above=0)
        self.test_variance = check_number(
            "test_variance", variance if test_variance is None else test_variance, above=0
        )
        self.df = None if df is None else check_number("df", df, above=0, infinite=True)
        self.alpha, self.use_t = check_probability("alpha", alpha), use_t
        self._joint_cov, self._replicates = (
            None if x is None else np.array(x, dtype=float) for x in (joint_cov, replicates)
        )
        self.size = float(self.power(self.estimate))
        self.coverage, self.width = 1 - self.size, 2 * self._test(None).margin

    @classmethod
    def from_results(
        cls,
        results: Any,
        param: Any = None,
        test_results: Any = None,
        *,
        alpha: float = 0.05,
        use_t: bool = False,
    ) -> PowerCurve:
        """The curve for one coefficient of any statsmodels or samplepower result.

        ``param`` is a name, a position, or a linear combination; it may be left out if there is
        only one. ``results`` gives the estimate and the trusted variance. ``test_results``, such as
        a fit that ignores the design, gives only the variance that the test uses.
        """
        trusted = Estimates.of(results)
        contrast, offset = trusted.one_parameter(param)
        test_variance = None
        if test_results is not None:
            tested = Estimates.of(test_results)
            # Two fits of a single quantity may each call it something else.
            lone = len(tested.names) == 1 == len(trusted.names)
            weights = contrast if lone else tested.one_parameter(param)[0]
            test_variance = tested.variance(weights)
        replicates = getattr(results, "replicate_params", None)
        return cls(
            float(contrast @ trusted.params) + offset,
            trusted.variance(contrast),
            test_variance,
            trusted.df(contrast),
            alpha,
            use_t=use_t,
            replicates=None if replicates is None else replicates.to_numpy() @ contrast,
        )

    def _need_df(self, what: str) -> float:
        if self.df is None:
            raise ValueError(f"{what} needs df, the degrees of freedom of the variance.")
        return self.df

    def _test(self, use_t: bool | None) -> kernel.Test:
        df = self._need_df("use_t=True") if (self.use_t if use_t is None else use_t) else math.inf
        return kernel.Test(
            float(t_critical(self.alpha / 2, df)) * math.sqrt(self.test_variance), df
        )

    def power(self, null_values: Numbers, *, use_t: bool | None = None) -> Numbers:
        """The power against each null value: equations (6) and (9)."""
        power = self._test(use_t).power(
            np.abs(_nulls(null_values) - self.estimate), math.sqrt(self.variance)
        )
        return power if np.ndim(power) else float(power)

    def _joint(self, joint_cov: Any, replicates: Any) -> FloatArray:
        if joint_cov is None and replicates is None:
            joint_cov, replicates = self._joint_cov, self._replicates
        if (joint_cov is None) == (replicates is None):
            raise ValueError("method='scheffe' needs either joint_cov or replicates.")
        if replicates is not None:
            values = np.array(replicates, dtype=float)
            if (
                values.shape[1:] not in ((), (2,))
                or values.size < 6
                or not np.isfinite(values).all()
            ):
                raise ValueError(
                    "replicates must be finite estimates, or pairs of an estimate and a variance."
                )
            if values.ndim == 2:
                joint_cov = np.cov(values.T) * self.variance / values[:, 0].var(ddof=1)
            else:
                # The tails may make the variance less stable than a chi-square, but never more.
                instability = max(stats.kurtosis(values) + 2, 2) / self._need_df("method='scheffe'")
                joint_cov = np.diag([self.variance, instability * self.variance**2])
        if np.shape(joint_cov) != (2, 2):
            raise ValueError(f"joint_cov must be 2 by 2; got shape {np.shape(joint_cov)}.")
        return check_covariance("The joint covariance", np.array(joint_cov, dtype=float))

    def conf_int(
        self,
        null_values: Numbers,
        alpha: float = 0.05,
        method: Method = "known-variance",
        *,
        use_t: bool | None = None,
        joint_cov: Any = None,
        replicates: Any = None,
    ) -> pd.DataFrame:
        """Confidence bounds on the power, which hold for all null values at once.

        Parameters
        ----------
        null_values : array_like
        alpha : float
            One minus the bounds' confidence; the test's own level belongs to the curve.
        method : {"known-variance", "independent", "bonferroni", "scheffe"}
            The first allows only for the error in the estimate (section 4.1 and case I). The others
            also allow for that in ``variance``, and hold the test's variance fixed: as independent
            of the estimate (IIa), in any relation to it (IIb), or jointly normal with it (IIc).
        use_t, joint_cov, replicates : optional
            Override those of the curve.
        """
        check_option("method", method, Method)
        alpha, test = check_probability("alpha", alpha), self._test(use_t)
        df = math.inf if method == "known-variance" else self._need_df(f"method={method!r}")
        if method == "scheffe":
            df = check_number("df", df, above=1, infinite=True)
            region = kernel.ellipse(
                self.estimate, self.variance, self._joint(joint_cov, replicates), alpha, df
            )
        else:
            each = {"independent": 1 - math.sqrt(1 - alpha), "bonferroni": alpha / 2}.get(
                method, alpha
            )
            region = kernel.rectangle(self.estimate, self.variance, each, test.df, df)
        nulls = np.ravel(_nulls(null_values))
        lower, upper = kernel.extremes(test, region, nulls)
        return pd.DataFrame({"lower": lower, "upper": upper}, pd.Index(nulls, name="null_value"))

    def compare(self, other: PowerCurve) -> CurveComparison:
        """How ``other`` is shifted and tilted against this curve."""
        if not isinstance(other, PowerCurve):
            raise TypeError(f"other must be a PowerCurve; got {type(other).__name__}.")
        slope_ratio = math.sqrt(self.variance / other.variance)
        return CurveComparison(other.estimate - self.estimate, other.size - self.size, slope_ratio)

    def plot(
        self,
        null_values: Numbers = None,
        *,
        levels: float | Sequence[float] = (0.95,),
        method: Method = "known-variance",
        label: str = "estimated power",
        overlay: Mapping[str, PowerCurve] | PowerCurve | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw the curve with a band at each confidence level, and return the figure.

        ``overlay`` adds other curves, by their labels, with bands of their own.
        """
        others = {"other": overlay} if isinstance(overlay, PowerCurve) else overlay or {}
        curves = [(label, self), *others.items()]
        levels = sorted(np.ravel(levels).tolist(), reverse=True)
        if null_values is None:
            ends = [
                c.estimate + side * (c.width / 2 + 4.5 * math.sqrt(c.variance))
                for _, c in curves
                for side in (-1, 1)
            ]
            null_values = np.linspace(min(ends), max(ends), 241)
        nulls = np.ravel(_nulls(null_values))
        bands = [
            [curve.conf_int(nulls, 1 - check_probability("A level", x), method) for x in levels]
            for _, curve in curves
        ]
        ax = get_axes(ax)
        for j, (name, curve) in enumerate(curves):
            (line,) = ax.plot(
                nulls,
                curve.power(nulls),
                "--" if j else "-",
                label=literal(f"{name} (size {curve.size:.3f})"),
            )
            for band in bands[j]:
                ax.fill_between(
                    nulls,
                    band["lower"],
                    band["upper"],
                    color=line.get_color(),
                    alpha=0.15,
                    linewidth=0,
                )
        ax.axhline(self.alpha, color="0.4", linestyle=":", linewidth=1)
        title = (
            f"Bands: {', '.join(f'{100 * x:g}%' for x in levels)} confidence ({method})"
            if levels
            else None
        )
        figure = finish_power_axes(ax, "Null value", title)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2, frameon=False)
        return figure

    def summary(self) -> Summary:
        """The two variances, and what using the second does to the test."""
        facts = {
            "Estimate": self.estimate,
            "Trusted std err": math.sqrt(self.variance),
            "Test's std err": math.sqrt(self.test_variance),
            "Degrees of freedom": "not given" if self.df is None else f"{self.df:,.4g}",
            "Nominal level": self.alpha,
            "True size": self.size,
            "Interval coverage": self.coverage,
            "Interval width": self.width,
        }
        return Summary("Power Curve", facts)


def _nulls(values: Numbers) -> FloatArray:
    nulls = np.asarray(values, dtype=float)
    if not np.isfinite(nulls).all():
        raise ValueError("null_values must be finite.")
    return nulls
