"""Multiple imputation for a regression: impute, fit each completed data set, and pool."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from samplepower.base.checks import check_count, check_option
from samplepower.base.diagnostics import Note, report
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow, Seed
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.covariance import of_least_squares
from samplepower.inference.diagnostics.residuals import of_weights
from samplepower.inference.errors import Errors, robust_note
from samplepower.matrix_sampling.imputation.blocks import Block, completed
from samplepower.matrix_sampling.imputation.chains import Method, Sampler
from samplepower.matrix_sampling.imputation.diagnostics import has_mixed
from samplepower.matrix_sampling.imputation.pooling import Pool
from samplepower.matrix_sampling.imputation.results import ImputationFit, MatrixSampledMIResults
from samplepower.matrix_sampling.imputation.review import Bias, Review
from samplepower.matrix_sampling.inputs import MatrixSampledModel
from samplepower.matrix_sampling.normal.kernel import Solution
from samplepower.matrix_sampling.results import CovType
from samplepower.numerics.linalg import triangular_factor, upper_factor
from samplepower.results.habits import Missing

DEFAULT_SWEEPS = 40
MAX_IMPUTED = 500_000_000


@stored("MatrixSampledMI")
class MatrixSampledMI(MatrixSampledModel):
    """Regression with values missing anywhere, by multiple imputation and Rubin's rules.

    Each incomplete column is imputed from all the others, the outcome included. Values must be
    missing at random. The arguments are those of ``MatrixSampledFIML``.

    Examples
    --------
    >>> import samplepower as sp
    >>> complete = sp.datasets.big_five.simulate(600, rng=0)
    >>> data = sp.MatrixDesign.balanced(["x1", "x2", "x3"], per_form=2).apply(complete, rng=0)
    >>> results = sp.MatrixSampledMI.from_formula("y ~ x1 + x2 + x3", data).fit(rng=0)
    >>> int(results.completed(0).isna().sum().sum())
    0
    """

    _keeps_variables: ClassVar[bool] = True

    @classmethod
    def _from_state(cls, inputs: Any, missing: Missing = "drop") -> MatrixSampledMI:
        """A raw variable that is also a column of the model is held once, not twice."""
        names = [inputs.endog_name, *inputs.exog_names, *inputs.auxiliary_names]
        columns = dict(zip(names, [inputs.endog, *inputs.exog.T, *inputs.auxiliary.T], strict=True))
        variables = inputs.variables and {
            name: replace(variable, values=columns[name])
            if name in columns
            and variable.values.dtype == float
            and np.array_equal(variable.values, columns[name], equal_nan=True)
            else variable
            for name, variable in inputs.variables.items()
        }
        return super()._from_state(replace(inputs, variables=variables), missing)

    def fit(
        self,
        *,
        method: Method = "pmm",
        n_imputations: int = 50,
        n_sweeps: int = DEFAULT_SWEEPS,
        n_donors: int = 5,
        rng: Seed = None,
        cov_type: CovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        bias: Bias | None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> MatrixSampledMIResults:
        """Impute, fit each completed data set by least squares, and pool.

        Parameters
        ----------
        method : {"pmm", "normal"}
            Predictive mean matching copies an observed value, or a factor's observed level, from a
            similar row. "normal" draws from the multivariate normal posterior, and treats factors'
            dummies as continuous, as FIML does.
        n_imputations : int
            The number of completed data sets, each from a chain of its own.
        n_sweeps : int
            The passes that each chain makes over the incomplete columns. A warning says when they
            were too few.
        n_donors : int
            How many of the nearest rows a match is drawn from.
        rng : int or Generator, optional
        cov_type : {"nonrobust", "HC1", "cluster"}, optional
            The covariance within each completed data set; by default "nonrobust". If the outcome
            has two values or the residuals speak against that, the default is "HC1", and the pooled
            covariance is raised by what FIML's robust one shows the imputations to leave out. The
            default also allows for the bias of matching with few donors. A ``cov_type`` that is
            given gets Rubin's rules alone.
        groups, cov_kwds : optional
            The clusters, as in ``MatrixSampledFIML.fit``. The imputation itself ignores them, and
            warns when that matters.
        small_sample : bool, optional
            Whether "HC1" is raised as the default raises it, and whether clusters or a design allow
            for the rare values of an outcome, as they do by default.
        bias : {"donors", "fiml"}, optional
            Add the square of matching's bias to the covariance, as the donors' distances or the gap
            to FIML estimate it. The default covariance does so where the bias is plain.
        use_t, disp : optional
            As in ``DoubleSamplingOLS.fit``.
        """

        check_option("method", method, Method)
        m = check_count("n_imputations", n_imputations, at_least=2)
        n_sweeps, n_donors = check_count("n_sweeps", n_sweeps), check_count("n_donors", n_donors)
        data, problem = self._data, self._problem
        errors = self._errors(CovType, cov_type, groups, cov_kwds, small_sample)
        if bias is not None:
            check_option("bias", bias, Bias)
        rng = int(np.random.default_rng().integers(2**63)) if rng is None else rng
        generator = np.random.default_rng(rng)
        seed = rng if isinstance(rng, int) else generator.bit_generator.state
        missing = int(problem.patterns.sizes @ (~problem.patterns.masks).sum(axis=1))
        if m * max(missing, n_sweeps * data.exog.shape[1]) > MAX_IMPUTED:
            raise ValueError(
                f"{m:,} imputations of {missing:,} missing values over {n_sweeps:,} sweeps would "
                f"store more than the limit of {MAX_IMPUTED:,} numbers. Use MatrixSampledFIML."
            )
        # Solving also raises, with names, if the columns are collinear.
        solution = self._plain_solution if method == "normal" else self._quick_solution
        review = Review(self, solution, method, chosen=errors.is_default)
        notes = report([*self._sparse_pairs(), *review.of_data(errors)])
        sampler = Sampler(
            problem.patterns.columns,
            self._blocks(method),
            len(self._predictors),
            method,
            n_donors,
            problem.weights,
            self._prior_cov(method),
        )
        draws = sampler.run(m, n_sweeps, generator)
        blocks, trace = draws.blocks, draws.trace @ self._to_params.T
        pool, fields = self._analyse(
            blocks, m, Errors("nonrobust") if errors.is_default else errors
        )
        if reason := review.reason_for_robust(pool):
            pool, fields = self._analyse(blocks, m, Errors("HC1"))
        errors = errors.choosing("HC1" if reason else "nonrobust")
        biases = review.biases(pool, draws.shortfall @ self._to_params.T)
        bias = bias or review.plain_bias(pool, biases)
        allowed, remarks = review.allowances(pool, errors, None if bias is None else biases[bias])
        remarks = robust_note(reason) + remarks
        cov = pool.within + pool.added + allowed.get("allowance", 0)
        mixed = not blocks or has_mixed(trace, np.sqrt(np.diag(cov)))
        notes += report(found := review.of_imputations(pool, cov, n_sweeps, mixed=mixed))
        fields |= allowed | {"cov": cov, "notes": notes + remarks + fields["notes"]}
        fit = ImputationFit(
            names=data.exog_names,
            params=pool.params,
            nobs=len(data.endog),
            diagnostics=notes,
            llf=np.nan,
            k_free=0,
            constant=self._constant,
            variables=problem.names,
            masks=problem.patterns.masks,
            sizes=problem.patterns.sizes,
            pool=pool,
            blocks=blocks,
            trace=trace,
            method=method,
            mixed=mixed and all(each.code != "drifted" for each in found),
            **fields,
        )
        sizes = {"n_imputations": m, "n_sweeps": n_sweeps, "n_donors": n_donors}
        return MatrixSampledMIResults(self, fit)._fitted(
            errors, use_t, method=method, rng=seed, bias=bias, **sizes
        )

    @cached_property
    def _quick_solution(self) -> Solution:
        """FIML as a check on the data and on matching, which is not worth a long search."""
        return self._problem.solve(patient=False)

    def _prior_cov(self, method: Method) -> FloatArray | None:
        """The likelihood's own estimate, which makes the prior free of the columns' coding."""
        solution = self._plain_solution if method == "normal" else self._quick_solution
        if not solution.maximum.converged:
            if method == "pmm":
                return None
            solution = self._problem.solve(ridge=10)
        return self._problem.coordinates.moments(solution.maximum.point).cov

    def _blocks(self, method: Method) -> list[list[int]]:
        """The incomplete columns, in groups that are imputed as one."""
        patterns = self._problem.patterns
        groups: dict[object, list[int]] = {}
        for j, mask in enumerate(patterns.masks.T):
            if not mask.all():
                # Columns made from the same variables share a donor, and so stay consistent.
                tie = self._sources[j].variables if method == "pmm" else None
                groups.setdefault((mask.tobytes(), tie), []).append(j)
        if method == "normal" or self._inputs.spec is not None:
            return list(groups.values())
        blocks: list[list[int]] = []
        for (j,) in groups.values():
            if blocks and _are_dummies([patterns.columns[i] for i in [*blocks[-1], j]]):
                blocks[-1].append(j)
            else:
                blocks.append([j])
        return blocks

    def _fit_completed(
        self, columns: list[FloatArray], *, with_rows: bool
    ) -> tuple[LeastSquares, FloatArray, FloatArray]:
        """The regression in one completed data set, and the means and covariance of its columns.

        Without its rows, the regression gives only the coefficients and their classical errors.
        """
        (nobs, k), weights = self._data.exog.shape, self._problem.weights
        parts = [np.broadcast_to(1.0, (nobs, 1)), *(column[:, None] for column in columns)]
        factor = triangular_factor(parts, weights)
        exog = np.hstack(parts[:k]) if with_rows else np.broadcast_to(np.nan, (nobs, k))
        fit = LeastSquares(exog, columns[-1], weights, upper_factor(factor[:, [*range(k), -1]]))
        total = factor[0, 0] ** 2
        df = total - (1 if weights is None else weights @ weights / total)
        return fit, factor[0, 1:] / factor[0, 0], factor[1:, 1:].T @ factor[1:, 1:] / df

    def _analyse(self, blocks: list[Block], m: int, errors: Errors) -> tuple[Pool, dict[str, Any]]:
        """Pool the completed data sets, each with these errors. Also return the fields of a fit."""
        problem, convert, k = self._problem, self._to_params, len(self._inputs.exog_names)
        errors = replace(errors, small_sample=None)
        each: list[tuple[Any, ...]] = []
        notes: dict[str, Note] = {}
        for chain in range(m):
            columns = completed(problem.patterns.columns, blocks, chain)
            fit, *moments = self._fit_completed(columns, with_rows=errors.cov_type != "nonrobust")
            found = of_least_squares(fit, errors, ["const", *problem.names[: k - 1]])
            notes |= {str(note): note for note in found.notes}
            srs_cov = found.cov if found.srs_cov is None else found.srs_cov
            each.append((convert @ fit.params, found.cov, srs_cov, fit.scale, *moments))
            del fit, columns
        estimates, *parts = zip(*each, strict=True)
        within, srs_cov, scale, means, covariance = (np.mean(part, axis=0) for part in parts)
        pool = Pool(np.array(estimates), convert @ within @ convert.T, found.df)
        found = replace(
            found,
            cov=pool.within + pool.added,
            srs_cov=None if found.srs_cov is None else convert @ srs_cov @ convert.T + pool.added,
            # One imputation's replicates would leave out the variance between imputations.
            replicate_params=None,
            replicate_scales=None,
            notes=list(notes.values()),
        )
        few = report(of_weights(self._data.design.weights, k) if found.is_linearized else [])
        return pool, found.fields(after=few) | {
            "scale": float(scale),
            "means": means,
            "covariance": covariance,
        }


def _are_dummies(columns: list[FloatArray]) -> bool:
    """Whether these columns are one factor's: missing together, and at most one is 1."""
    block = np.column_stack(columns)
    block = block[~np.isnan(block).all(axis=1)]
    return bool(np.isin(block, (0, 1)).all() and block.sum(axis=1).max() == 1)
