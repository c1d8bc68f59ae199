"""Full-information maximum likelihood for a regression with missing values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.inference.covariance import Covariance, covariance
from samplepower.inference.diagnostics.residuals import of_weights
from samplepower.inference.diagnostics.variances import MATERIAL
from samplepower.inference.errors import robust_note
from samplepower.matrix_sampling.diagnostics import NOT_NORMAL, Checks
from samplepower.matrix_sampling.fiml.results import FIMLFit, MatrixSampledFIMLResults
from samplepower.matrix_sampling.inputs import MatrixSampledModel
from samplepower.matrix_sampling.normal.kernel import MAXITER, Solution
from samplepower.matrix_sampling.normal.likelihood import Information
from samplepower.matrix_sampling.normal.robust import (
    LikelihoodInfluence,
    Scores,
    adjusted_sandwich,
    rare_outcomes,
)
from samplepower.matrix_sampling.results import CovType
from samplepower.numerics.linalg import square_root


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
        small_sample : bool, optional
            Whether to multiply the normal-theory covariance by n / (n - k), as least squares does.
            By default it is done when there are fewer than 20 outcomes for each coefficient. For
            "HC1", whether to correct for leverage and rare binary values, and give each test
            Satterthwaite's degrees of freedom. By default it is done if the fit chose "HC1" itself.
            For clusters or a design it is as in ``DoubleSamplingOLS.fit``.
        maxiter : int
            The most Newton steps.
        groups, cov_kwds, use_t, disp : optional
            As in ``DoubleSamplingOLS.fit``.
        """

        check_option("information", information, Information)
        ridge, maxiter = check_number("ridge", ridge, at_least=0), check_count("maxiter", maxiter)
        errors = self._errors(CovType, cov_type, groups, cov_kwds, small_sample)
        data, problem, is_default = self._inputs, self._problem, errors.is_default
        notes = report(self._sparse_pairs())
        solution = problem.solve(ridge, maxiter)
        maximum, regression = solution.maximum, solution.regression
        notes += report(self._of_solution(solution, ridge))
        sensitivity = solution.sensitivity(information)
        nobs, k = int(problem.patterns.sizes.sum()), len(data.exog_names)
        to_params, convert = self._to_params, np.eye(k + 2)
        convert[:k, :k] = to_params
        estimates = convert @ regression.estimates
        naive = convert @ regression.jacobian @ sensitivity @ convert.T
        complete = to_params @ regression.complete_cov @ to_params.T / nobs
        nobs_outcome = int(problem.patterns.sizes @ problem.patterns.masks[:, -1])
        checks, response = Checks(self, solution), sensitivity @ convert.T
        scores, df = Scores(solution, response), nobs_outcome - k
        found = Covariance(cov=(naive + naive.T) / 2, df=df, cov_type="nonrobust")
        notes += report(checks.of_selection(errors))

        if is_default:
            notes += report(checks.of_skewness(response, np.diag(found.cov)[:k]))
            reason = self._reason_for_robust(checks, scores, found.cov[:k, :k])
            errors = errors.choosing("HC1" if reason else "nonrobust")
            notes += robust_note(reason)

        def subsampling(sampled: FloatArray) -> FloatArray:
            """What the missing values add, if the rows had no weights."""
            root, weights = square_root(naive[:k, :k] - complete), data.design.unit_weights
            share = np.average(sampled, weights=weights**2) * np.mean(weights**2)
            return np.pad(share * root @ root.T, (0, 2))

        if errors.cov_type == "nonrobust":
            errors = replace(
                errors, small_sample=nobs_outcome < 20 * k if small_sample is None else small_sample
            )
            if errors.small_sample:
                found = replace(found, cov=found.cov * (nobs_outcome / df))
                notes.append("The covariance has the small-sample factor n / (n - k).")
        elif errors.is_adjusted:
            cov, satterthwaite = adjusted_sandwich(scores, k)
            found = Covariance(cov=cov, df=df, cov_type="HC1", satterthwaite=satterthwaite)
            found = replace(found, padded=problem.patterns.two_values(-1))
        else:
            influence = LikelihoodInfluence(
                params=estimates,
                values=scores.values,
                refit=lambda weights: convert @ solution.refit(weights / weights.mean(), ridge),
                nobs=nobs_outcome,
                df_resid=df,
                df=df,
                k=k,
                subsampling=subsampling,
                unseen=rare_outcomes(scores) if errors.is_padded else None,
                scores=scores,
                read=self._columns,
            )
            found = covariance(influence, errors)
        notes += found.notes
        if found.is_linearized:
            rarest = problem.patterns.columns[int(np.diag(problem.data.together).argmin())]
            notes += report(of_weights(data.design.weights[~np.isnan(rarest)], k))

        moments = problem.coordinates.moments(maximum.point)
        d = len(problem.names)
        fit = FIMLFit(
            names=data.exog_names,
            params=estimates[:k],
            nobs=nobs,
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
            scale_variance=float(found.cov[-2, -2]),
            rsquared_variance=float(found.cov[-1, -1]),
            means=moments.mean,
            covariance=moments.cov,
            information=information,
            ridge=ridge,
            converged=maximum.converged,
            on_boundary=maximum.on_boundary,
            n_iterations=maximum.n_iterations,
            **replace(found.first(k), notes=notes).fields(),
        )
        return MatrixSampledFIMLResults(self, fit)._fitted(
            errors, use_t, information=information, ridge=ridge, maxiter=maxiter
        )

    def _of_solution(self, solution: Solution, ridge: float) -> Iterator[Diagnostic]:
        if not solution.maximum.converged:
            yield Diagnostic("not_converged", _convergence_note(solution, ridge))
        elif ridge:
            # A likelihood-ratio test, at 0.1%, against the plain fit.
            statistic = 2 * (self._plain_solution.loglike - solution.loglike)
            if statistic > (limit := special.chdtri(max(len(self._predictors), 1), 0.001)):
                message = (
                    f"ridge={ridge:g} has moved the fit further than chance allows, because some "
                    "predictors are strongly correlated. The estimates are biased: use a smaller "
                    "ridge."
                )
                yield Diagnostic("ridge_bias", message, (), statistic, limit)

    def _reason_for_robust(self, checks: Checks, scores: Scores, naive: FloatArray) -> str | None:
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
        robust = np.diag(scores.cov)[: len(naive)]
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
