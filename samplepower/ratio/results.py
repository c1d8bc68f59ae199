"""Results for ratios of means: exact tests, and the sets that they leave unrejected."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.checks import check_option
from samplepower.base.errors import listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import Alternative, FloatArray
from samplepower.inference.simultaneous import Simultaneous
from samplepower.numerics.distributions import f_sf, sided, t_critical
from samplepower.ratio import plots
from samplepower.ratio.kernel import Quotient, gradients
from samplepower.ratio.regression import LinearFit, LinearResults
from samplepower.ratio.risks import RiskQuotient
from samplepower.ratio.sets import Family, Pivot
from samplepower.results.base import Results, f_result
from samplepower.results.fit import Fit
from samplepower.results.hypotheses import drop_redundant, read_hypothesis

IntervalMethod = Literal["fieller", "score", "delta"]
_OPPOSITE: dict[Alternative, Alternative] = {
    "two-sided": "two-sided",
    "larger": "smaller",
    "smaller": "larger",
}


def _ratios(top: FloatArray, bottom: FloatArray, linear: LinearFit) -> FloatArray:
    """A mean that is only rounding error, beside the other and beside its own error, is zero."""
    means = np.array([top @ linear.params, bottom @ linear.params])
    errors = np.array([np.linalg.norm(each @ linear.cov_root, axis=1) for each in (top, bottom)])
    tiny = 1e-14 * np.abs(means).max(axis=0)
    is_zero = (np.abs(means) <= tiny) & ((errors <= tiny) | (np.abs(means) <= 1e-10 * errors))
    return np.divide(*np.where(is_zero, 0.0, means))


@stored("ratio.fit")
@dataclass(frozen=True, kw_only=True)
class RatioFit(Fit):
    regression: LinearFit

    @classmethod
    def of(
        cls, linear: LinearFit, top: FloatArray, bottom: FloatArray, names: list[str]
    ) -> RatioFit:
        jacobian, replicates = gradients(top, bottom, linear.params), linear.replicate_params
        with np.errstate(divide="ignore", invalid="ignore"):
            root = jacobian @ linear.cov_root
            srs_root = None if linear.srs_root is None else jacobian @ linear.srs_root
            return cls(
                names=names,
                params=_ratios(top, bottom, linear),
                groups=linear.groups,
                cov=root @ root.T,
                cov_root=root,
                srs_cov=None if srs_root is None else srs_root @ srs_root.T,
                replicate_scales=linear.replicate_scales,
                replicate_params=None
                if replicates is None
                else (replicates @ top.T) / (replicates @ bottom.T),
                df=linear.df,
                cov_type=linear.cov_type,
                nobs=linear.nobs,
                n_groups=linear.n_groups,
                design_facts=linear.design_facts,
                notes=linear.notes,
                satterthwaite=linear.satterthwaite and linear.satterthwaite.transformed(jacobian),
                regression=linear,
            )

    def with_normal_tests(self) -> RatioFit:
        return replace(super().with_normal_tests(), regression=self.regression.with_normal_tests())

    def without_rows(self) -> RatioFit:
        return replace(super().without_rows(), regression=self.regression.without_rows())


class RatioTest(ContrastResults):
    """A test whose ``method``, "exact" or "delta", shows in its summary."""

    #: False if the covariance makes even Fieller's test approximate.
    _is_exact = True
    _remark, _author = "", "Fieller"

    def __init__(self, plain: ContrastResults, method: str, intervals: Any = None) -> None:
        for name, value in vars(plain).items():
            setattr(self, name, value)
        self.method, self._intervals = method, intervals

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return super().conf_int(alpha) if self._intervals is None else self._intervals(alpha)

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        how = {"exact": "exact, by Fieller's method", "delta": "approximate, by the delta method"}
        said = how.get(self.method, "exact for single ratios, else by the delta method")
        said = said if self._is_exact else said.replace("exact, ", "").replace("exact", "Fieller's")
        said = said.replace("Fieller", self._author) + self._remark
        if self.effect is None:
            return f"{super().summary()} ({said})"
        return super().summary(xname, alpha, f"Test of Ratios ({said})" if title is None else title)


@stored("RatioOfMeansResults")
class RatioOfMeansResults(Results[RatioFit]):
    """A fitted ``RatioOfMeans``. ``params`` is "ratio", or "ratio[label]" for each of several.

    ``bse`` and ``cov_params`` come from the delta method (equation 2.19). ``tvalues``, ``pvalues``,
    ``conf_int`` and tests of ratios against constants do not use them, and with "nonrobust" errors
    are exact. ``df_inference`` holds the df of the tests near the estimates.

    Attributes
    ----------
    regression
        The fitted regression, with its own ``params``, ``predict`` and ``summary``.
    means : DataFrame
        The numerator and the denominator of each ratio, with their standard errors.
    """

    _title: ClassVar[str] = "Ratio of Means Results"
    _refit_options: Any = MappingProxyType({})

    @property
    def regression(self) -> LinearResults:
        return LinearResults(self.model._linear, self._fit.regression)

    @property
    def llf(self) -> float:
        return self._fit.regression.llf

    @property
    def _contrasts(self) -> tuple[FloatArray, FloatArray]:
        return self.model._inputs.numerator.contrasts, self.model._inputs.denominator.contrasts

    @cached_property
    def _quotients(self) -> list[Quotient]:
        linear, pairs = self._fit.regression, list(zip(*self._contrasts, strict=True))
        found = [Quotient.of(*pair, linear.params, linear.cov_root) for pair in pairs]
        if linear.arms is None:
            return found
        risks = (np.array(pairs) @ linear.params).round(13).clip(0, 1) + 0.0
        return [
            RiskQuotient(**vars(x), risks=p, arms=n)
            for x, p, n in zip(found, risks, linear.arms, strict=True)
        ]

    @property
    def _is_score(self) -> bool:
        return self._fit.regression.arms is not None

    @property
    def _author(self) -> str:
        return "Koopman" if self._is_score else "Fieller"

    @property
    def means(self) -> pd.DataFrame:
        regression = self.regression
        table: dict[str, FloatArray] = {}
        for name, contrasts in zip(("numerator", "denominator"), self._contrasts, strict=True):
            table[name] = contrasts @ self._fit.regression.params
            table[f"{name}_bse"] = regression._fit.contrast_bse(contrasts)
        return pd.DataFrame(table, self._fit.names)

    @property
    def tvalues(self) -> pd.Series:
        return self._labelled([quotient.statistic(0.0) for quotient in self._quotients])

    def _position(self, ratio: str | int | None) -> int:
        names = self._fit.names
        if ratio is None and len(names) == 1:
            return 0
        for name in (ratio, f"ratio[{ratio}]"):
            if name in names:
                return names.index(str(name))
        raise ValueError(f"ratio must be one of {listed(names, 12)}; got {ratio!r}.")

    def _family(
        self,
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
        *,
        use_t: bool | None = None,
    ) -> Family:
        linear = self._fit.regression
        df = linear.df if linear.satterthwaite is None else linear.satterthwaite.of_contrasts
        df = linear.design_df if self._is_score else df
        pivots = [
            Pivot(*parts, math.inf if use_t is False else df)
            for parts in zip(self._quotients, *self._contrasts, strict=True)
        ]
        return Family(pivots, linear.cov_root, alternative, simultaneous)

    def _pvalues_at(self, value: float) -> pd.Series:
        return self._labelled([pivot.pvalue(value) for pivot in self._family().pivots])

    @property
    def pvalues(self) -> pd.Series:
        return self._pvalues_at(0.0)

    def conf_set(
        self,
        alpha: float = 0.05,
        ratio: str | int | None = None,
        *,
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
    ) -> Any:
        """Fieller's set, which may be two rays or the whole line.

        With several ratios it is a dict of sets by name, unless ``ratio`` picks one.

        Parameters
        ----------
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower limit, to show that a ratio exceeds a margin, and "smaller" an
            upper one. If the denominator is not clearly different from zero there is no limit.
        simultaneous : bool or "bonferroni"
            Whether all of the fit's ratios are to be covered at once. True uses their estimated
            correlations. "bonferroni" is wider, and needs no such estimate.
        """
        family = self._family(alternative, simultaneous)
        if ratio is None and len(family.pivots) > 1:
            return dict(zip(self._fit.names, family.sets(alpha), strict=True))
        return family.confidence_set(self._position(ratio), alpha)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: IntervalMethod | None = None,
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
    ) -> pd.DataFrame:
        """The intervals of ``conf_set``, with its options, or plain ones by the delta method.

        An unbounded set gives (-inf, inf) and a warning; ``conf_set`` has the set itself.
        """
        if method is not None:
            check_option("method", method, IntervalMethod)
        if method == "fieller" and self._is_score:
            plain = replace(self._fit, regression=replace(self._fit.regression, arms=None))
            return type(self)(self.model, plain).conf_int(
                alpha, alternative=alternative, simultaneous=simultaneous
            )
        if method == "score" and not self._is_score:
            raise ValueError("method='score' is for risk ratios, after fit(method='score').")
        family = self._family(alternative, simultaneous)
        if method == "delta":
            if alternative != "two-sided" or simultaneous:
                raise ValueError("One-sided and simultaneous intervals need method='fieller'.")
            return super().conf_int(alpha)
        sets = dict(zip(self._fit.names, family.sets(alpha), strict=True))
        unbounded = [name for name, found in sets.items() if found.kind in ("rays", "line")]
        if unbounded:
            warn(
                f"The confidence set of {listed(unbounded)} is unbounded, because its denominator "
                "is not clearly different from zero. conf_set() gives the set itself."
            )
        return pd.DataFrame([found.limits for found in sets.values()], self._fit.names)

    def _test(self, plain: ContrastResults, method: str, intervals: Any = None) -> RatioTest:
        test = RatioTest(plain, method, intervals)
        test._is_exact, test._author = (
            self.cov_type == "nonrobust" and not self._is_score,
            self._author,
        )
        return test

    def t_test(
        self,
        r_matrix: Any,
        *,
        use_t: bool | None = None,
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
    ) -> RatioTest:
        """Test each constraint: as Fieller does if it has one ratio, as "ratio = 1", else by delta.

        ``alternative`` and ``simultaneous`` give the tests that agree with ``conf_set``'s options.
        "larger" is that the constraint's left side exceeds its right. Simultaneous p-values are
        adjusted for all of the fit's ratios, whether or not they are tested.
        """
        matrix, values = read_hypothesis(r_matrix, self._fit.names)
        family = self._family(alternative, simultaneous, use_t=use_t)
        plain = super().t_test((matrix, values), use_t=use_t)
        single = {
            i: int(row.nonzero()[0][0])
            for i, row in enumerate(matrix)
            if np.count_nonzero(row) == 1
        }
        if simultaneous and len(single) < len(matrix):
            raise ValueError("Simultaneous tests need one ratio in each constraint.")
        df = np.full(len(matrix), math.inf) if use_t is False else self._fit.contrast_df(matrix)
        pvalues = np.array(sided(f_sf(plain.statistic**2, 1, df), plain.statistic, alternative))
        sides = {
            i: alternative if matrix[i, j] > 0 else _OPPOSITE[alternative]
            for i, j in single.items()
        }
        for i, j in single.items():
            value = values[i] / matrix[i, j]
            plain.statistic[i] = np.sign(matrix[i, j]) * self._quotients[j].statistic(value)
            pvalues[i], df[i] = family.pvalue(j, value, sides[i]), family.pivots[j].df_at(value)
        plain.pvalue = np.squeeze(pvalues)
        if plain.distribution == "t" and (self._fit.satterthwaite is not None or self._is_score):
            plain.df_denom = float(df[0]) if len(df) == 1 else df
            plain.dist_args = (plain.df_denom,)

        def intervals(alpha: float) -> FloatArray:
            tail = alpha / 2 if alternative == "two-sided" else alpha
            limits = plain.effect[:, None] + np.outer(t_critical(tail, df) * plain.sd, [-1, 1])
            if alternative != "two-sided":
                limits[:, int(alternative == "larger")] = (
                    math.inf if alternative == "larger" else -math.inf
                )
            for i, j in single.items():
                found = family.confidence_set(j, alpha, sides[i])
                limits[i] = np.sort(matrix[i, j] * np.array(found.limits))
            return limits

        method = "exact" if len(single) == len(matrix) else "mixed" if single else "delta"
        test = self._test(plain, method, intervals)
        test._remark = f"; {alternative}" * (alternative != "two-sided")
        test._remark += "; simultaneous" * bool(simultaneous)
        return test

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> RatioTest:
        """Test constraints jointly: exactly if they fix each of their ratios, else by delta."""
        matrix, values = drop_redundant(*read_hypothesis(r_matrix, self._fit.names))
        used = np.flatnonzero(matrix.any(axis=0))
        if len(used) > len(matrix):
            return self._test(super().wald_test((matrix, values), use_f=use_f), "delta")
        ratios = np.linalg.solve(matrix[:, used], values)
        quotients = [self._quotients[j] for j in used]
        fixed = np.array([quotient.is_fixed for quotient in quotients])
        settled = [
            float(q.statistic(r)) ** 2 for q, r in zip(quotients, ratios, strict=True) if q.is_fixed
        ]
        if fixed.all() or any(settled):
            return self._test(f_result(max(settled), len(used), self._fit.df), "exact")
        if self._is_score and len(used) == 1:
            df = self._family(use_t=use_f).pivots[used[0]].df_at(ratios[0])
            return self._test(
                f_result(float(quotients[0].statistic(ratios[0])) ** 2, 1, df), "exact"
            )
        top, bottom = (contrasts[used] for contrasts in self._contrasts)
        held = (top - ratios[:, None] * bottom)[~fixed]
        return self._test(self.regression.wald_test(held, use_f=use_f), "exact")

    def plot_fit(
        self,
        variable: str | None = None,
        ratio: str | int | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot the data, the fitted curve and the two means, and return the figure.

        ``variable`` is on the x axis; by default the numeric one in which the two points differ.
        """
        return plots.plot_fit(self, variable, self._position(ratio), alpha, ax)

    def plot_pvalue(
        self,
        values: Any = None,
        ratio: str | int | None = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot the p-value against the ratio's null value, and return the figure."""
        j = self._position(ratio)
        family = self._family()
        found, pivot = family.confidence_set(j, alpha), family.pivots[j]
        df: Any = pivot.df_at if callable(pivot.df) else pivot.df
        return plots.plot_pvalue(self._quotients[j], found, df, values, ax)

    def _procedure(self) -> list[str]:
        how = (
            "the score test {koopman}"
            if self._is_score
            else "the t test of their contrast {fieller}"
        )
        return [
            *self.regression._procedure(),
            f"Intervals for the ratio of two of its means invert {how}.",
        ]

    def _inference(self) -> list[str]:
        is_exact = self._is_score and self._fit.srs_cov is None
        return [] if is_exact else self.regression._inference()

    def _summary_facts(self) -> dict[str, object]:
        facts = self.regression._summary_facts()
        del facts["Log-likelihood"]
        return facts

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        data, means, sets = self.model._inputs, self.means, self._family().sets(alpha)
        rows = {}
        for j, name in enumerate(self._fit.names):
            for label, side in (("numerator", data.numerator), ("denominator", data.denominator)):
                rows[f"{label}: {side.describe(j)}"] = means.loc[
                    name, [label, f"{label}_bse"]
                ].to_numpy()
        statistics = np.array([quotient.statistic(1.0) for quotient in self._quotients])
        limits = np.array([found.limits for found in sets])
        ratios = {
            "ratio": self.params,
            "std err": self.bse,
            f"[{alpha / 2:g}": limits[:, 0],
            f"{1 - alpha / 2:g}]": limits[:, 1],
            "t (ratio=1)": [f"{t:.2f}" for t in statistics],
            "P>|t|": [f"{p:.3f}" for p in self._pvalues_at(1.0)],
        }
        if self._fit.satterthwaite is not None and not self._is_score:
            ratios["df"] = [f"{pivot.df_at(1.0):.1f}" for pivot in self._family().pivots]
        if self._fit.design_facts is not None:
            ratios["deff"] = self.deff.map("{:.2f}".format)
        return [
            pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "std err"]),
            pd.DataFrame(ratios),
        ]

    def _summary_notes(self, alpha: float) -> list[str]:
        notes = [
            f"The limits and the test are {self._author}'s. The ratio's std err is by the delta "
            "method."
        ]
        for name, found in zip(self._fit.names, self._family().sets(alpha), strict=True):
            if found.kind != "interval":
                notes.append(
                    f"The denominator of {name} is not clearly different from zero, so its set is "
                    f"unbounded: {found}."
                )
        return notes
