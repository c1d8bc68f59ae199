"""The base of every result: labelled estimates, and tests that agree with the intervals.

Every p-value and interval takes its degrees of freedom from ``Fit.degrees_of_freedom``.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import IO, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult

from samplepower.base import storage
from samplepower.base.checks import check_probability
from samplepower.base.diagnostics import Diagnostic, Note, tabulate
from samplepower.base.errors import counted, listed
from samplepower.base.summary import Summary, Summary2, limit_headings, number
from samplepower.base.types import Alternative, FloatArray
from samplepower.inference.errors import Errors
from samplepower.inference.intervals import both_tails, one_sided
from samplepower.inference.simultaneous import (
    Simultaneous,
    check_simultaneous,
    is_integrable,
    largest_of,
)
from samplepower.inputs.frames.rows import is_dask
from samplepower.numerics.distributions import f_sf, t_critical
from samplepower.numerics.linalg import square_root, wald_statistic
from samplepower.results import pairs
from samplepower.results.fit import Fit
from samplepower.results.habits import ANOVA, DIAGNOSTICS, ROBUST, Undefined
from samplepower.results.hypotheses import drop_redundant, read_hypothesis
from samplepower.results.methods import keywords, of_errors, paragraph
from samplepower.results.model import FittedModel
from samplepower.sampling.phases import NOT_KEPT

_Fit = TypeVar("_Fit", bound=Fit)
_Results = TypeVar("_Results", bound="Results[Any]")
_NO_REGRESSION = (
    "It holds no regression coefficients. Test its estimates with t_test or f_test; a ratio's "
    "regression is results.regression."
)


def f_result(statistic: float, df_num: int, df_denom: float) -> ContrastResults:
    """An F test in statsmodels' form, with a p-value that is right at infinite df."""
    result = ContrastResults(F=statistic, df_num=df_num, df_denom=df_denom)
    result.pvalue = np.float64(f_sf(statistic, df_num, df_denom))
    return result


def chi2_result(statistic: float, df: int) -> ContrastResults:
    """A chi-square test in statsmodels' form."""
    result = ContrastResults(statistic=statistic, distribution="chi2", df_denom=df, dist_args=(df,))
    result.pvalue, result.df_num = np.float64(result.pvalue), df
    return result


@lru_cache(maxsize=8, typed=True)
def _index(*names: str) -> pd.Index:
    """Remembered, since building an index of text is a twentieth of a small fit."""
    return pd.Index(list(names))


class Results(storage.Copyable, LikelihoodModelResults, Generic[_Fit]):
    """Estimates with their tests and intervals.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates, their standard errors, and the tests that each is zero.
    df_inference : Series
        The degrees of freedom of each estimate's t test and interval.
    deff : Series
        The design effect: each variance over that of a simple random sample of as many rows, drawn
        with replacement. It is 1 without clusters or a design.
    replicate_params : DataFrame or None
        The estimates under each replicate weight of a ``ReplicateDesign``.
    cov_type : str
        The covariance that was used, which a default fit may have chosen from the data.
    nobs : int
        The number of rows that the fit used.
    dropped : dict
        The number of rows that it did not use, by reason.
    diagnostics : DataFrame
        What the fit warned of. Each row has a ``code``, the ``term`` that it is about, the
        ``statistic`` that passed its ``threshold``, and the warning's ``message``.
    """

    _title: ClassVar[str]
    _endog_label: ClassVar[str] = "Dep. variable"
    #: What a fit with another covariance keeps of this one's options; None if there is no other.
    _refit_options: dict[str, Any] | None = None
    _lazy_groups: Any = None

    rsquared: Any = Undefined(_NO_REGRESSION)
    fvalue: Any = Undefined(_NO_REGRESSION)
    f_pvalue: Any = Undefined(_NO_REGRESSION)
    compare_f_test: Any = Undefined(_NO_REGRESSION)
    compare_lr_test: Any = Undefined(_NO_REGRESSION)
    anova: Any = Undefined(_NO_REGRESSION)
    residual_tests: Any = Undefined(_NO_REGRESSION)
    plot_residuals: Any = Undefined(_NO_REGRESSION)
    ssr: Any = Undefined(ANOVA)
    df_resid: Any = Undefined(_NO_REGRESSION)
    scale: Any = Undefined(_NO_REGRESSION)
    get_influence: Any = Undefined(DIAGNOSTICS)
    outlier_test: Any = Undefined(DIAGNOSTICS)
    cov_HC0: Any = Undefined(ROBUST)
    cov_HC1: Any = Undefined(ROBUST)
    cov_HC2: Any = Undefined(ROBUST)
    cov_HC3: Any = Undefined(ROBUST)

    def __init__(self, model: Any, fit: _Fit) -> None:
        # The inherited constructor assigns attributes that are read-only properties here.
        self.model, self._fit = model, fit
        if isinstance(model, FittedModel):
            model._found = type(self), fit
        self.params = self._labelled(fit.params)
        self.nobs, self.cov_type, self.n_groups = fit.nobs, fit.cov_type, fit.n_groups
        self._use_t = bool(np.isfinite(fit.df))

    def _fitted(
        self: _Results, errors: Errors | None, use_t: bool | None, **options: Any
    ) -> _Results:
        """The last step of every fit, which records how it was asked for."""
        if use_t not in (None, True, False):
            raise TypeError(f"use_t must be True, False or None; got {use_t!r}.")
        fit = self._fit if use_t is None or use_t else self._fit.with_normal_tests()
        options |= ({} if errors is None else errors.options) | {
            "use_t": False if use_t is False else None
        }
        if not isinstance(given := options.get("groups"), str | None):
            options["groups"] = NOT_KEPT
        groups = fit.groups if errors is None or fit.groups is not None else errors.groups
        kept = {name: value for name, value in options.items() if value is not None}
        found = type(self)(
            self.model, replace(self._checked(fit, errors), options=kept, groups=groups)
        )
        found._lazy_groups = given if is_dask(given) else None
        return found

    def _checked(self, fit: _Fit, errors: Errors | None) -> _Fit:
        """The fit after the checks that all results of this kind share."""
        return fit

    @property
    def fit_options(self) -> dict[str, Any]:
        """The keywords with which ``model.fit`` repeats this fit, with no pre-test."""
        fit, rows = self._fit, self.model._inputs.rows
        if isinstance(self.model, FittedModel):
            return {}
        if fit.options is None:
            raise ValueError("This result was saved before fits kept their options. Fit it again.")
        found = copy.deepcopy(fit.options)
        if "groups" in found and (found["groups"] == NOT_KEPT or rows.frame is None):
            if fit.groups is not None and len(rows.kept) == len(fit.groups):
                found["groups"] = rows.spread(fit.groups.copy(), -1).rename("groups")
            elif self._lazy_groups is not None:
                found["groups"] = self._lazy_groups
        if isinstance(state := found.get("rng"), dict):
            found["rng"] = np.random.Generator(getattr(np.random, state["bit_generator"])())
            found["rng"].bit_generator.state = state
        return found

    def methods(self) -> str:
        """A paragraph for a paper: the procedure, the version, the call and the references."""
        dropped = [f"{counted(count)} {reason}" for reason, count in self.dropped.items()]
        sentences = [*self._procedure(), *self._inference()]
        sentences += [f"The analysis leaves out {', and '.join(dropped)}."] * bool(dropped)
        codes = list(dict.fromkeys(self.diagnostics["code"]))
        sentences += [f"The fit gave the diagnostic {listed(codes, 12)}."] * bool(codes)
        return paragraph(sentences, self._call())

    def _procedure(self) -> list[str]:
        """What was estimated and how, with keys of ``REFERENCES`` in braces."""
        raise NotImplementedError

    def _inference(self) -> list[str]:
        return of_errors(self._fit)

    def _call(self) -> str:
        options = self._fit.options
        named = {k: v for k, v in (options or {}).items() if isinstance(v, str) and v != NOT_KEPT}
        given = ["..."] if options is None else keywords(self.fit_options | named)
        call = self.model._inputs.call or "(...)"
        return f"{type(self.model).__name__}{call}.fit({', '.join(given)})"

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **options: Any
    ) -> Any:
        """The same fit with another covariance. ``options`` are ``fit``'s, such as groups."""
        if self._refit_options is None:
            raise TypeError(
                f"The errors of {type(self).__name__} are design-based, and so robust already. For "
                "clusters, fit with design=SurveyDesign(psu=...)."
            )
        return self.model.fit(cov_type=cov_type, use_t=use_t, **self._refit_options | options)

    def _labelled(self, values: Any) -> pd.Series:
        index = _index(*self._fit.names).copy(deep=True)
        return pd.Series(np.array(values, dtype=float), index=index, copy=False)

    def _hypothesis(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        """Independent constraints; by default that every estimate is zero."""
        given = np.eye(len(self.params)) if r_matrix is None else r_matrix
        return drop_redundant(*read_hypothesis(given, self._fit.names))

    def _joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        """The F statistic of independent constraints, and its denominator df."""
        fit = self._fit
        if np.isnan(
            fit.settled(fit.effects(matrix) - values, fit.contrast_bse(matrix), matrix)
        ).any():
            return np.nan, fit.df
        return fit.joint_test(matrix, values)

    @property
    def dropped(self) -> dict[str, int]:
        return dict(self.model._inputs.rows.dropped)

    @property
    def _dropped_notes(self) -> list[str]:
        return [f"Dropped {counted(count)} {reason}." for reason, count in self.dropped.items()]

    @property
    def _fit_notes(self) -> list[Note]:
        return [*self.model._inputs.rows.notes, *self._fit.notes]

    @property
    def diagnostics(self) -> pd.DataFrame:
        return tabulate(note for note in self._fit_notes if isinstance(note, Diagnostic))

    @property
    def bse(self) -> pd.Series:
        return self._labelled(np.sqrt(np.diag(self._fit.cov)))

    @property
    def tvalues(self) -> pd.Series:
        bse = self.bse
        return self.params / bse * self._fit.settled(self._fit.params, bse.to_numpy())

    @property
    def df_inference(self) -> pd.Series:
        return self._labelled(self._fit.degrees_of_freedom.of_estimates(len(self.params)))

    @property
    def pvalues(self) -> pd.Series:
        return self._labelled(f_sf(self.tvalues.to_numpy() ** 2, 1, self.df_inference.to_numpy()))

    @property
    def deff(self) -> pd.Series:
        fit = self._fit
        if fit.srs_cov is None:
            return self._labelled(np.ones(len(fit.params)))
        return self._labelled(np.diag(fit.cov)) / self._labelled(np.diag(fit.srs_cov))

    @property
    def replicate_params(self) -> pd.DataFrame | None:
        values = self._fit.replicate_params
        return None if values is None else pd.DataFrame(values.copy(), columns=self._fit.names)

    @property
    def use_t(self) -> bool:
        return self._use_t

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params() / getattr(self, "scale", 1.0)

    def cov_params(self, r_matrix: Any = None) -> Any:
        """The covariance of the estimates as a frame, or of the contrasts in ``r_matrix``."""
        fit = self._fit
        if r_matrix is None:
            return pd.DataFrame(fit.cov.copy(), index=fit.names, columns=fit.names)
        return fit.contrast_cov(read_hypothesis(r_matrix, fit.names)[0])

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
    ) -> pd.DataFrame:
        """Confidence intervals, with the lower limit in column 0 and the upper in column 1.

        ``alternative="larger"`` gives lower limits, and "smaller" upper ones. With
        ``simultaneous=True`` they all hold at once with the probability 1 - ``alpha``, by the
        largest of their correlated t statistics; "bonferroni" is a little wider.
        """
        level = self._level(alpha, alternative, simultaneous)
        return one_sided(self._two_sided(level), alternative)

    def _level(self, alpha: float, alternative: Alternative, simultaneous: Simultaneous) -> float:
        """The ``alpha`` of the two-sided intervals that have the limits asked for."""
        check_simultaneous(simultaneous)
        fit, level = self._fit, both_tails(check_probability("alpha", alpha), alternative)
        if not simultaneous:
            return level
        free = fit.uncertain
        if simultaneous == "bonferroni" or not is_integrable(*[int(free.sum())] * 2):
            return level / max(free.sum(), 1)
        root = square_root(fit.cov[np.ix_(free, free)]) * (np.diag(fit.cov)[free] > 0)[:, None]
        largest = largest_of(root, two_sided=alternative == "two-sided")
        return largest.level(alpha, fit.shared_scale_df) * level / alpha

    def _two_sided(self, alpha: float) -> pd.DataFrame:
        fit, params = self._fit, self.params
        half = t_critical(alpha / 2, self.df_inference.to_numpy()) * np.sqrt(np.diag(fit.cov))
        limits = np.column_stack([params.to_numpy() - half, params.to_numpy() + half])
        return pd.DataFrame(limits, params.index.copy())

    def transform(self, functions: Any) -> Any:
        """Results for smooth functions of the estimates, with errors by the delta method.

        ``functions`` maps each new name to text such as ``"y[2024] / y[2023] - 1"``, which may use
        exp, log, sqrt, abs, expit, logit and np; or to a function of the Series of estimates.
        """
        # That class is itself a kind of result, so it cannot be imported here.
        return storage.class_named("TransformedResults").of(self, functions)

    def _families(self, term: str | None = None) -> list[list[int]]:
        """The positions of the estimates that are compared with each other, in a ``term``."""
        names = self._fit.names
        stems = [name.partition("[")[0] for name in names]
        if term is not None and term not in stems:
            raise ValueError(f"No estimate is of {term!r}. They are {listed(names, 12)}.")
        return [[j for j, stem in enumerate(stems) if term in (None, stem)]]

    def ranks(self, alpha: float = 0.05, params: Sequence[str] | str | None = None) -> pd.DataFrame:
        """Each estimate's ``rank``, from 1 for the largest, with ``lower`` and ``upper`` limits.

        All the limits hold at once with the probability 1 - ``alpha``, since they follow from
        simultaneous tests of every pair. ``params`` lists the estimates to rank, or names their
        variable. By default a statistic ranks the domains within each variable and level, and a
        regression ranks its coefficients.
        """
        if params is None or isinstance(params, str):
            return pairs.ranks(self, self._families(params), alpha)
        names = self._fit.names
        if (unknown := [name for name in params if name not in names]) or not len(params):
            raise ValueError(f"params must be among {listed(names, 12)}; got {listed(unknown)}.")
        return pairs.ranks(self, [[names.index(name) for name in dict.fromkeys(params)]], alpha)

    def t_test_pairwise(
        self, term_name: str | None = None, method: str | Sequence[str] = "hs", alpha: float = 0.05
    ) -> MultiCompResult:
        """Compare each pair of estimates that ``ranks`` would; the table is ``.result_frame``.

        ``method`` names one or more of the corrections in statsmodels' ``multipletests``, or
        "tukey" for the largest t statistic. The intervals agree with the first's decisions.
        """
        names = self._fit.names
        places, contrasts = pairs.differences(self._families(term_name), len(names))
        if not len(places):
            raise ValueError(f"There is no pair to compare among {listed(names, 12)}.")
        labels = [f"{names[j]} - {names[i]}" for i, j in places.tolist()]
        frame = pairs.pairwise(self, contrasts, labels, method, alpha)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=np.eye(len(names)),
        )

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test each of some linear constraints, such as ``"x1 = x2"``, by itself.

        ``r_matrix`` is a string, a matrix R, or a pair (R, q). ``use_t=False`` refers the statistic
        to the normal distribution, which gives up the small-sample correction.
        """
        matrix, values = read_hypothesis(r_matrix, self._fit.names)
        effect, sd = self._fit.effects(matrix), self._fit.contrast_bse(matrix)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (effect - values) / sd * self._fit.settled(effect - values, sd, matrix)
        if use_t is False or not self.use_t:
            return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        df = self._fit.contrast_df(matrix)
        shared = float(df[0]) if np.ptp(df) <= 1e-10 * df[0] else df
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=shared)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Test some linear constraints, such as ``"x1 = 0, x2 = 0"``, jointly."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """The test of ``f_test``, as a chi-square if the degrees of freedom are infinite.

        ``use_f=False`` forces the chi-square, which gives up the small-sample correction. The
        statistic is always a scalar; ``scalar`` is accepted for code written for statsmodels.
        """
        matrix, values = drop_redundant(*read_hypothesis(r_matrix, self._fit.names))
        statistic, df = self._joint_test(matrix, values)
        if self.use_t if use_f is None else use_f:
            return f_result(statistic, len(matrix), df)
        if len(matrix) == 1 and not self.use_t:
            return chi2_result(statistic, 1)
        cov = self.cov_params(matrix)
        return chi2_result(wald_statistic(self._fit.effects(matrix) - values, cov), len(matrix))

    @property
    def llf(self) -> float:
        return self.model.loglike(self.params)

    def _not_a_regression(self, *args: Any, **kwargs: Any) -> Any:
        """Only for regressions. It would otherwise be inherited, and fail obscurely."""
        raise TypeError(f"{type(self).__name__} holds no regression coefficients.")

    predict = wald_test_terms = _not_a_regression

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        letter, limits = "t" if self.use_t else "z", self.conf_int(alpha)
        table = {
            "coef": self.params,
            "std err": self.bse,
            letter: self.tvalues.map(lambda t: f"{t:.2f}" if abs(t) < 1e4 else number(t)),
            "df": self.df_inference.map("{:.1f}".format),
            f"P>|{letter}|": self.pvalues.map("{:.3f}".format),
            f"[{alpha / 2:g}": limits[0],
            f"{1 - alpha / 2:g}]": limits[1],
        }
        if not self.use_t or (self.df_inference == self._fit.df).all():
            del table["df"]
        if self._fit.design_facts is not None:
            table["deff"] = self.deff.map(lambda value: number(value, 2))
        return pd.DataFrame(table)

    def _summary_facts(self) -> dict[str, object]:
        return {"No. observations": self.nobs}

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        return [self._coefficient_table(alpha)]

    def _summary_notes(self, alpha: float) -> list[str]:
        return []

    def _data_notes(self) -> list[str]:
        """Notes that take a look at the rows, which a fit does not stop for."""
        return []

    def _notes(self) -> list[Note]:
        return [*self._fit_notes, *(self._data_notes() if self.model._has_source else [])]

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy frame of the estimates, their intervals, and the tests that each is zero."""
        limits = self.conf_int(alpha)
        columns = {
            "estimate": self.params,
            "std_err": self.bse,
            "lower": limits[0],
            "upper": limits[1],
        }
        return pd.DataFrame(
            columns | {"statistic": self.tvalues, "df": self.df_inference, "pvalue": self.pvalues}
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """The estimates, what they rest on, and anything that needs the reader's attention.

        ``yname`` and ``xname`` rename the outcome and the estimates. ``slim`` leaves out the other
        tables and most facts, but no note.
        """
        return self._summary(alpha, title).restyled(self._fit.names, yname, xname, slim)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """A summary whose ``tables[1]`` is a frame of numbers, with statsmodels' column names."""
        summary, letter = self.summary(yname, xname, title, alpha), "t" if self.use_t else "z"
        table = self.to_frame(alpha)[
            ["estimate", "std_err", "statistic", "pvalue", "lower", "upper"]
        ]
        table.columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *limit_headings(alpha)]
        return Summary2(
            summary, table if xname is None else table.set_axis(list(xname)), float_format
        )

    def _summary(self, alpha: float, title: str | None) -> Summary:
        facts = {self._endog_label: self.model.endog_names, **self._summary_facts()}
        facts["Covariance type"] = self.cov_type + ", adj." * (self._fit.satterthwaite is not None)
        if self.n_groups is not None:
            facts["No. clusters"] = self.n_groups
        if self._fit.design_facts is not None:
            facts |= self._fit.design_facts
        if self.use_t and (self.df_inference == self._fit.df).all():
            facts["Degrees of freedom"] = f"{self._fit.df:,.1f}".removesuffix(".0")
        facts["Rows dropped"] = sum(self.dropped.values())
        notes = [*self._dropped_notes, *self._notes(), *self._summary_notes(alpha)]
        return Summary(title or self._title, facts, self._summary_tables(alpha), notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self.model.endog_names}: see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _constructor_state(self) -> dict[str, Any]:
        return {"model": self.model, "fit": self._fit}

    def __reduce__(self) -> Any:
        if self.model._inputs.stream is None:
            return storage.reduce(self)
        bare = type(self)(self.model, self._fit)
        bare.remove_data()
        return storage.reduce(bare)

    def remove_data(self) -> None:
        """Forget every row. Tests, ``summary`` and prediction for new rows keep working."""
        self._fit = replace(
            self._fit.without_rows(), notes=self._notes()[len(self.model._inputs.rows.notes) :]
        )
        self.model = self.model._without_data()

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the result to a file; with ``remove_data``, without the rows."""
        saved = type(self)(self.model, self._fit)
        if remove_data:
            saved.remove_data()
        storage.save(saved, fname)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Any:
        """Open a saved result. The file is a pickle, so it must come from a trusted source."""
        loaded = storage.load(fname)
        if not isinstance(loaded, cls):
            raise TypeError(f"The file holds a {type(loaded).__name__}, not a {cls.__name__}.")
        return loaded
