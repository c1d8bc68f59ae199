"""Full-information maximum likelihood for a regression with missing values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.errors import ConvergenceWarning, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.inference.diagnostics.balance import MATERIAL
from samplepower.inference.diagnostics.residuals import (
    is_adjusted,
    robust_note,
    warn_of_few_weighted_rows,
)
from samplepower.inputs.frames.groups import read_groups
from samplepower.inputs.partitions.clusters import Clusters
from samplepower.matrix_sampling.diagnostics import NOT_NORMAL, Checks
from samplepower.matrix_sampling.fiml.results import FIMLFit, MatrixSampledFIMLResults
from samplepower.matrix_sampling.inputs import MatrixSampledModel
from samplepower.matrix_sampling.normal.kernel import MAXITER, Solution
from samplepower.matrix_sampling.normal.likelihood import Information
from samplepower.matrix_sampling.normal.partitioned import PartitionedPatterns
from samplepower.matrix_sampling.normal.robust import Influence, adjusted_sandwich
from samplepower.matrix_sampling.results import CovType
from samplepower.numerics.linalg import square_root
from samplepower.results.habits import spelt
from samplepower.sampling.designs.base import refuse_cov_options


@stored("MatrixSampledFIML")
class MatrixSampledFIML(MatrixSampledModel):
    """Regression with values missing anywhere, by full-information maximum likelihood.

    It estimates the means and covariance of all the columns from whatever each row has, as if they
    were jointly normal, and derives the regression from those. The coefficients are consistent for
    any distribution when values are missing completely at random, as in a split questionnaire. When
    missingness depends on observed values, incomplete columns must also be linear in the others.

    Parameters
    ----------
    endog : array_like
        The outcome, which may hold NaN.
    exog : array_like
        The predictors, which may hold NaN, and a constant.
    auxiliary : array_like, optional
        Variables that inform the fit without entering the regression.
    design : SurveyDesign or ReplicateDesign, optional
        How the rows were sampled, if not at random.

    Examples
    --------
    >>> import samplepower as sp
    >>> complete = sp.datasets.big_five.simulate(5000, rng=0)
    >>> forms = sp.MatrixDesign.balanced(["x1", "x2", "x3", "x4", "x5"], per_form=2)
    >>> data = forms.apply(complete, rng=0)  # no row is complete
    >>> results = sp.MatrixSampledFIML.from_formula("y ~ x1 + x2 + x3 + x4 + x5", data).fit()
    >>> results.nobs, bool(0.7 < results.fmi["x1"] < 0.8)
    (5000, True)
    """

    _takes_dask = True

    def fit(
        self,
        *,
        information: Information = "observed",
        ridge: float = 0,
        cov_type: CovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        maxiter: int = MAXITER,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> MatrixSampledFIMLResults:
        """Maximise the likelihood.

        Parameters
        ----------
        information : {"observed", "expected"}
            Expected information is valid only if values are missing completely at random.
        ridge : float
            The number of pseudo-observations with uncorrelated predictors to add. About 10 steadies
            a fit in which each pair of predictors is seen in only a hundred rows.
        cov_type : {"nonrobust", "HC1", "cluster"}, optional
            "nonrobust" assumes normality. It is the default unless an incomplete column cannot be
            normal (a factor, a binary variable, a product or a transform), the outcome has two
            values, or the residuals speak against it; then "HC1" is. The result's ``cov_type``
            says which.
        groups : str, Series or array, optional
            The clusters. They imply ``cov_type="cluster"``.
        cov_kwds : dict, optional
            ``{"groups": ...}``, as statsmodels spells it.
        small_sample : bool, optional
            Whether to multiply the normal-theory covariance by n / (n - k), as least squares does.
            By default it is done when there are fewer than 20 outcomes for each coefficient. For
            "HC1", whether to correct for leverage and rare binary values, and give each test
            Satterthwaite's degrees of freedom. By default it is done if the fit chose "HC1" itself.
        maxiter : int
            The most Newton steps.
        use_t : bool, optional
            False gives normal and chi-square tests and intervals, with no small-sample df.
        disp : optional
            Accepted as in statsmodels. A fit prints nothing.
        """
        cov_type = spelt(cov_type, groups, cov_kwds or None)
        check_option("information", information, Information)
        ridge, maxiter = check_number("ridge", ridge, at_least=0), check_count("maxiter", maxiter)
        check_option("cov_type", cov_type or "nonrobust", CovType)
        clusters = Clusters.read(self._inputs.stream, cov_type or "nonrobust", groups, cov_kwds)
        data, problem = self._source, self._problem
        notes, codes = self._sparse_pairs(), None
        if data.design is not None:
            refuse_cov_options(cov_type=cov_type, groups=groups, cov_kwds=cov_kwds)
        elif clusters is not None and isinstance(problem.patterns, PartitionedPatterns):
            problem = replace(problem, patterns=replace(problem.patterns, clusters=clusters))
        else:
            codes = read_groups(data.rows, cov_type or "nonrobust", groups, cov_kwds)

        solution = problem.solve(ridge, maxiter)
        maximum, regression = solution.maximum, solution.regression
        if not maximum.converged:
            notes.append(_convergence_note(solution, ridge))
            warn(notes[-1], ConvergenceWarning)
        elif ridge and self._ridge_is_rejected(solution):
            notes.append(
                f"ridge={ridge:g} has moved the fit further than chance allows, because some "
                "predictors are strongly correlated. The estimates are biased: use a smaller ridge."
            )
            warn(notes[-1])
        sensitivity = solution.sensitivity(information)
        nobs, k = int(problem.patterns.sizes.sum()), len(data.exog_names)
        to_params, convert = self._to_params, np.eye(k + 2)
        convert[:k, :k] = to_params
        estimates = convert @ regression.estimates
        naive = convert @ regression.jacobian @ sensitivity @ convert.T
        complete = to_params @ regression.complete_cov @ to_params.T / nobs
        nobs_outcome = int(problem.patterns.sizes @ problem.patterns.masks[:, -1])
        checks, chosen = Checks(self, solution), cov_type is None and data.design is None
        cov: FloatArray = (naive + naive.T) / 2
        response = sensitivity @ convert.T
        influence = Influence(solution, response)
        doubts = checks.selection_doubts(codes)
        doubts += checks.skew_doubts(response, np.diag(cov)[:k]) if chosen else []
        for doubt in doubts:
            warn(doubt)
        notes += doubts
        if chosen:
            reason = self._reason_for_robust(checks, influence, cov[:k, :k])
            cov_type = "HC1" if reason else "nonrobust"
            notes += [robust_note(reason)] if reason else []
        fields: dict[str, Any] = {"cov_type": cov_type, "df": nobs_outcome - k}
        if cov_type == "nonrobust":
            if nobs_outcome < 20 * k if small_sample is None else small_sample:
                cov *= nobs_outcome / (nobs_outcome - k)
                notes.append("The covariance has the small-sample factor n / (n - k).")
        elif cov_type == "HC1" and is_adjusted(cov_type, small_sample, default=chosen):
            cov, fields["satterthwaite"] = adjusted_sandwich(influence, k)
        else:
            cov = influence.cov * nobs_outcome / (nobs_outcome - k)
        if cov_type == "cluster":
            clustered, n_groups = influence.clustered(codes)
            if n_groups < 2:
                raise ValueError("The outcome is observed in only one cluster of groups.")
            fields |= {"df": n_groups - 1, "n_groups": n_groups, "srs_cov": cov[:k, :k]}
            cov = clustered * (nobs_outcome - 1) / (nobs_outcome - k)
        if data.design is not None:

            def refit(weights: FloatArray) -> FloatArray:
                return convert @ solution.refit(weights / weights.mean(), ridge)

            found = data.design.covariance(estimates, influence.values, refit)
            cov, fields = found.cov, data.design.fit_fields(influence.values, found, k)
            notes += found.notes
            if found.replicates is None:
                rarest = problem.patterns.columns[int(np.diag(problem.data.together).argmin())]
                notes += warn_of_few_weighted_rows(data.design.weights[~np.isnan(rarest)], k)
            if data.design.sampled is not None:
                # A finite-population correction must not shrink what the missing values add.
                share = np.average(data.design.sampled, weights=data.design.weights**2)
                unequal = np.mean(data.design.unit_weights**2)
                root = square_root(naive[:k, :k] - complete)
                cov[:k, :k] += share * unequal * root @ root.T

        moments = problem.coordinates.moments(maximum.point)
        d = len(problem.names)
        fit = FIMLFit(
            names=data.exog_names,
            params=estimates[:k],
            cov=cov[:k, :k],
            nobs=nobs,
            notes=notes,
            scale=float(estimates[-2]),
            llf=solution.loglike,
            k_free=d * (d + 3) // 2,
            constant=self._constant,
            variables=problem.names,
            masks=problem.patterns.masks,
            sizes=problem.patterns.sizes,
            naive_cov=naive[:k, :k],
            complete_cov=complete,
            rsquared=float(estimates[-1]),
            scale_variance=float(cov[-2, -2]),
            rsquared_variance=float(cov[-1, -1]),
            means=moments.mean,
            covariance=moments.cov,
            information=information,
            ridge=ridge,
            converged=maximum.converged,
            on_boundary=maximum.on_boundary,
            n_iterations=maximum.n_iterations,
            **fields,
        )
        return MatrixSampledFIMLResults(self, fit)._using(use_t)

    def _ridge_is_rejected(self, solution: Solution) -> bool:
        """Whether a likelihood-ratio test at 0.1% prefers the plain fit."""
        plain, p = self._plain_solution, len(self._predictors)
        limit = special.chdtri(max(p, 1), 0.001) / 2
        return plain.loglike - solution.loglike > limit

    def _reason_for_robust(
        self, checks: Checks, influence: Influence, naive: FloatArray
    ) -> str | None:
        """Why the normal-theory covariance ``naive`` does not apply, if the data show that."""
        sources = [self._sources[j] for j in checks.cannot_be_normal]
        if names := dict.fromkeys(":".join(sorted(source.variables)) for source in sources):
            return f"incomplete terms in these variables cannot be normal: {listed(names, 4)}"
        if reason := checks.reason_for_robust():
            return reason
        if checks.looks_normal:
            return None
        if checks.has_scarce_variable:
            return NOT_NORMAL
        robust = np.diag(influence.cov)[: len(naive)]
        return NOT_NORMAL if (robust > MATERIAL * np.diag(naive)).any() else None


def _convergence_note(solution: Solution, ridge: float) -> str:
    remedy = f"a ridge above {ridge:g}" if ridge else "ridge=10"
    if solution.maximum.on_boundary:
        return (
            "The solution is on the boundary: the estimated covariance is singular, so the "
            f"coefficients and their standard errors are unreliable. Try {remedy}, which adds "
            "pseudo-observations with uncorrelated predictors, or use fewer variables."
        )
    return (
        f"The fit did not converge in {solution.maximum.n_iterations} iterations. Raise maxiter, "
        f"or try {remedy}."
    )
