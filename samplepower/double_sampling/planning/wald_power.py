"""The power of the default test, by quasi-Monte Carlo over its sufficient statistics.

The predictors are fixed and have the same covariance in both phases, so coordinates exist in which
A = I / n, G = I / N, Z has identity covariance, y has variance 1, and both the effect and gamma lie
along the first axis. What remains random is a few Wishart and normal matrices. The estimate's noise
along the effect is integrated exactly, and the rest over fixed points.

With random normal predictors, the tested one's sum of squares given the others is a chi-square in
each phase, and the same coordinates exist at each point. That is exact for one constraint, and
close for more unless the subsample is small. Then the predictors' whole Wishart matrices are drawn.

An exact F test driven by the same points is a control variate. It cancels most of the integration
error, and all of it when n = N. Arrays keep the points in their last dimension.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from samplepower.base.types import Alternative, FloatArray, Numbers
from samplepower.double_sampling.small_sample import Sizes, degrees_of_freedom, outcome_scale
from samplepower.numerics.distributions import f_critical, linear_test_power, t_critical
from samplepower.numerics.linalg import transposed
from samplepower.numerics.quadrature import chi2_at, chi_at, normal_nodes, normal_points

_LOG2_POINTS = 13
# No more degrees of freedom than surrogates calls for more points, where memory allows.
_LOG2_FINE, _FINE_DIMENSION = 15, 300
#: The limit on q (q + df_num), which keeps the points within 200 MB.
MAX_DIMENSION = 3_000
# With more constraints than this, drawing whole Wishart matrices would take minutes for a plan.
_MOST_WHOLE = 24


@dataclass(frozen=True)
class _Statistic:
    """The test statistic at each point, as a function of x, the standardised effect plus noise.

    df_num times F is ``((x - centre) / unit) ** 2 + rest``, on ``df`` degrees of freedom.
    """

    centre: Numbers
    unit: FloatArray
    rest: Numbers
    df: Numbers
    #: The standardised effect, as a multiple of that with fixed predictors.
    stretch: Numbers = 1.0

    def power(self, shift: float, df_num: int, alpha: float, alternative: Alternative) -> float:
        def critical(df: Numbers) -> Numbers:
            if alternative == "two-sided":
                return np.sqrt(df_num * f_critical(alpha, df_num, df))
            return t_critical(alpha, df)

        if np.ndim(self.df):
            # A critical value is a smooth function of 1 / df.
            reciprocal = 1 / self.df
            grid = np.linspace(reciprocal.min(), reciprocal.max() * (1 + 1e-9), 17)
            limit = np.sinh(np.interp(reciprocal, grid, np.arcsinh(critical(1 / grid))))
        else:
            limit = critical(self.df)
        if df_num > 1:
            limit = np.sqrt(np.maximum(limit**2 - self.rest, 0))
        distance, half_width = shift * self.stretch - self.centre, limit * self.unit
        below = special.ndtr(-distance - half_width) if alternative == "two-sided" else 0
        return float(np.mean(special.ndtr(distance - half_width) + below))


def _wishart_rows(
    df: float, diagonal: FloatArray, scores: Iterator[FloatArray]
) -> Iterator[tuple[float, list[FloatArray]]]:
    """The rows of Bartlett's upper-triangular root of a Wishart matrix, from the diagonal on.

    Each comes with a weight for its cross-products, so that it fades out as df falls to 0.
    """
    q = len(diagonal)
    for i in range(q):
        weight, rest = min(df - i, 1), [next(scores) for _ in range(i + 1, q)]
        if weight > 0:
            yield weight, [chi_at(diagonal[i], df - i) / np.sqrt(weight), *rest]


def _right_divide(
    row: FloatArray | list[FloatArray], diagonal: FloatArray, above: FloatArray
) -> FloatArray:
    """A row times the inverse of an upper-bidiagonal matrix, leaving out its leading zeros."""
    result, zeros = np.empty((len(row), diagonal.shape[1])), len(diagonal) - len(row)
    for j, entry in enumerate(row):
        left = entry - result[j - 1] * above[zeros + j - 1] if j else entry
        np.divide(left, diagonal[zeros + j], out=result[j])
    return result


def _inverse(matrix: FloatArray) -> FloatArray:
    """Gauss-Jordan elimination, which a positive definite matrix allows without pivoting."""
    matrix = matrix.copy()
    for j in range(len(matrix)):
        pivot, column = 1 / matrix[j, j], matrix[:, j].copy()
        column[j], matrix[:, j], matrix[j, j] = 0, 0, 1
        matrix[j] *= pivot
        matrix -= column[:, None] * matrix[j]
    return matrix


def _squares(values: FloatArray) -> FloatArray:
    """The sum of squares at each point."""
    flat = values.reshape(-1, values.shape[-1])
    return np.einsum("ip,ip->p", flat, flat)


def _forms(factor: FloatArray, offset: FloatArray) -> tuple[FloatArray, ...]:
    """For M the inverse of I + FF': its trace, that of its square, and a, b and c.

    If d is ``offset`` plus x on the first axis, d'Md = a x^2 + 2 b x + c.
    """
    r, q = factor.shape[:2]
    if r <= q:
        inverse = _inverse(np.eye(r)[..., None] + np.einsum("ik...,jk...->ij...", factor, factor))
        solved = (inverse * offset).sum(1)
        trace = np.einsum("ii...", inverse)
        return trace, _squares(inverse), inverse[0, 0], solved[0], (offset * solved).sum(0)
    # With few surrogates it is cheaper to go through I + F'F (Woodbury).
    core = _inverse(np.eye(q)[..., None] + np.einsum("ki...,kj...->ij...", factor, factor))
    projected = (factor * offset[:, None]).sum(0)
    solved = (core * projected).sum(1)
    return (
        r - q + np.einsum("ii...", core),
        r - q + _squares(core),
        1 - ((core * factor[0]).sum(1) * factor[0]).sum(0),
        offset[0] - (factor[0] * solved).sum(0),
        _squares(offset) - (projected * solved).sum(0),
    )


def _spread_df(sizes: Sizes, rho: float, df_num: int, whole: bool = False) -> tuple[float, float]:
    """The df of the tested predictor's sum of squares in the subsample, and outside it.

    The other tested predictors cost the subsample part of a df each, when the phases are combined.
    """
    outside = 1 - sizes.nobs / sizes.nobs_total
    lost = (df_num - 1) / 2 * outside * (1 - outside) * rho**2 / (1 - outside * rho**2)
    lost *= not whole
    return sizes.df_subsample + df_num - lost, sizes.nobs_total - sizes.nobs + lost


def _spread(sizes: Sizes, rho: float, inner: FloatArray, outer: float) -> FloatArray:
    """The effect's multiple when the tested predictor's sum of squares is ``inner + outer``."""
    n, total = sizes.nobs, sizes.nobs_total
    planned = (1 - rho**2) / n + rho**2 / total
    return np.sqrt(planned / ((1 - rho**2) / inner + rho**2 / (inner + outer)))


def spread_nodes(
    sizes: Sizes, rho: float, df_num: int, random: bool, count: int = 40, whole: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Multiples of the effect that the predictors' chance spread gives, and their probabilities."""
    if not random:
        return np.ones(1), np.ones(1)
    (nodes, weights), (first, second) = normal_nodes(count), _spread_df(sizes, rho, df_num, whole)
    return _spread(sizes, rho, chi2_at(nodes, first), second), weights


def _wishart_root(df: float, first: FloatArray, r: int, scores: Iterator[FloatArray]) -> FloatArray:
    """Upper-triangular roots (points, r, r) of Wishart matrices whose first entry is ``first``."""
    root, diagonal = np.zeros((r, r, len(first))), np.array([next(scores) for _ in range(r)])
    for i, (weight, row) in enumerate(_wishart_rows(df, diagonal, scores)):
        root[i, i:] = np.sqrt(weight) * np.array(row)
    root[0, 0] = np.sqrt(first)
    return np.ascontiguousarray(np.moveaxis(root, -1, 0))


def _whole(
    sizes: Sizes,
    rho: float,
    scores: Iterator[FloatArray],
    inner: FloatArray,
    outer: FloatArray,
    across: FloatArray,
    shift: FloatArray,
    noise: FloatArray,
    scale: FloatArray,
    conditional: FloatArray,
) -> _Statistic:
    """The joint test's statistic when the tested predictors' cross-products are Wishart.

    Its matrices have the points first, and the effect along their last axis.
    """
    r, n, total = len(shift), sizes.nobs, sizes.nobs_total
    first = _wishart_root(sizes.df_subsample + r, inner, r, scores)[..., ::-1]
    second = _wishart_root(total - n, outer, r, scores)[..., ::-1]
    gram = transposed(first) @ first
    subsample, both = np.linalg.inv(gram), np.linalg.inv(gram + transposed(second) @ second)
    excess = subsample - both
    whiten = np.linalg.inv(np.linalg.cholesky(both + (1 - rho**2) * excess))
    moved = whiten @ np.linalg.cholesky(excess + 1e-12 * subsample) @ np.moveaxis(shift, -1, 0)
    known = whiten @ both @ transposed(whiten)
    first_term = scale[:, None, None] * known
    rest = (np.eye(r) - known) / (1 - rho**2) + moved @ transposed(moved)
    inverse = np.linalg.inv(first_term + conditional[:, None, None] * rest)
    direction = np.array([next(scores) for _ in range(r - 1)])
    offset = np.einsum("pij,jp->pi", moved, noise)
    offset[:, :-1] += (direction * across / np.sqrt(_squares(direction))).T
    solved, shares = np.einsum("pij,pj->pi", inverse, offset), inverse @ first_term
    a, b, c = inverse[:, -1, -1], solved[:, -1], (offset * solved).sum(axis=1)
    share, share_squared = np.einsum("pii->p", shares), np.einsum("pij,pji->p", shares, shares)
    df = degrees_of_freedom(sizes, conditional / scale, share / r, share_squared / r, r)
    stretch = whiten[:, -1, -1] * np.sqrt((1 - rho**2) / n + rho**2 / total)
    return _Statistic(-b / a, 1 / np.sqrt(a), c - b * b / a, df, stretch)


@lru_cache(maxsize=4)
def _statistics(
    sizes: Sizes, rho: float, df_num: int, log2_points: int, random: bool, whole: bool = False
) -> tuple[_Statistic, _Statistic]:
    """The default test's statistic and the control's, at each point."""
    n, total, q, r = sizes.nobs, sizes.nobs_total, sizes.q, df_num
    scores = iter(
        normal_points(
            1 + 2 * random + whole * r * (r + 2) + q * (r + 4) + q * (q - 1) // 2, log2_points
        )
    )

    def take(count: int) -> FloatArray:
        return np.array([next(scores) for _ in range(count)])

    sigma, planned = np.sqrt(1 - rho**2), n / total
    fraction: Numbers = planned
    stretch: Numbers = 1.0
    control_stretch: Numbers = 1.0
    if random:
        first, second = _spread_df(sizes, rho, r, whole)
        inner = np.square(chi_at(next(scores), first))
        outer = np.square(chi_at(next(scores), second))
        fraction = inner / (inner + outer)
        stretch = np.sqrt(
            inner / n * (sigma**2 + planned * rho**2) / (sigma**2 + fraction * rho**2)
        )
        control_stretch = _spread(sizes, rho, inner, second)
    sse = np.square(sigma * chi_at(next(scores), sizes.df_conditional))
    # The noise across the effect is spherical, so it may as well lie along the second axis.
    across = chi_at(next(scores), r - 1)
    noise = sigma * take(q)
    # Rotations that keep the first axis change nothing else, so Szz may have a bidiagonal root.
    diagonal = np.array([chi_at(next(scores), sizes.df_subsample - i) for i in range(q)])
    shift = take(r * q).reshape(r, q, -1)
    above = np.array([chi_at(next(scores), q - 1 - i) for i in range(q - 1)])
    outside = _wishart_rows(total - n - r, take(q), scores)

    # In the coordinates where Szz = I, the estimate of gamma is its true value plus the noise.
    true_gamma = np.zeros(noise.shape)
    true_gamma[0] = rho * diagonal[0]
    gamma = true_gamma + noise
    shift = np.array([_right_divide(row, diagonal, above) for row in shift])
    explained, spread = _squares(gamma), np.full(len(sse), float(q))
    for weight, row in itertools.chain(
        ((min((total - n) / r, 1), row) for row in shift),
        ((weight, _right_divide(row, diagonal, above)) for weight, row in outside),
    ):
        explained += weight * np.square(np.einsum("jp,jp->p", row, gamma[-len(row) :]))
        spread += weight * _squares(row)
    conditional = sse / sizes.df_conditional
    scale = outcome_scale(sizes, conditional, explained, spread)

    # The residual sum of squares of e + sqrt(fraction) gamma'u is exactly a chi-square.
    control_ss = sse + _squares(noise + np.sqrt(planned) * true_gamma)
    control_scale = control_ss / (sizes.df_subsample * (sigma**2 + planned * rho**2))
    control = _Statistic(
        0.0, np.sqrt(control_scale), across**2 / control_scale, sizes.df_subsample, control_stretch
    )
    if whole:
        actual = _whole(sizes, rho, scores, inner, outer, across, shift, noise, scale, conditional)
        return actual, control

    # From here on the unit is the standard error that known variances would give.
    variance = sigma**2 + fraction * rho**2
    shift = shift * np.sqrt((1 - fraction) / variance)
    offset = (shift * noise).sum(1)
    first_term = scale * fraction / variance
    level = first_term + conditional * (1 - fraction) / variance
    left = conditional / scale
    if r == 1:
        estimated = level + conditional * np.square(shift[0]).sum(0)
        share = first_term / estimated
        df = degrees_of_freedom(sizes, left, share, share**2, 1)
        actual = _Statistic(-offset[0], np.sqrt(estimated), 0.0, df, stretch)
    else:
        offset[1] += across
        trace, trace_squared, a, b, c = _forms(shift * np.sqrt(conditional / level), offset)
        ratio = first_term / level
        share, share_squared = ratio * trace / r, ratio**2 * trace_squared / r
        df = degrees_of_freedom(sizes, left, share, share_squared, r)
        actual = _Statistic(-b / a, np.sqrt(level / a), (c - b * b / a) / level, df, stretch)

    return actual, control


def wald_power(
    effect_size: float,
    sizes: Sizes,
    rho: float,
    df_num: int,
    alpha: float,
    alternative: Alternative,
    random: bool = False,
) -> float:
    n, total = sizes.nobs, sizes.nobs_total
    shift = effect_size * np.sqrt(n / (1 - (1 - n / total) * rho**2))
    # The problem is symmetric, and the integration error should be too.
    if alternative == "two-sided":
        shift = abs(shift)
    elif alternative == "smaller":
        shift, alternative = -shift, "larger"

    def exact(whole: bool) -> float:
        factors, weights = spread_nodes(sizes, rho, df_num, random, whole=whole)
        powers = linear_test_power(shift * factors, df_num, sizes.df_subsample, alpha, alternative)
        return float(weights @ powers)

    if n == total:
        return min(exact(False), 1.0)
    # Fading from one set of points to another keeps the power continuous in n.
    fine = float(np.interp(sizes.df_conditional, (sizes.q - 1, sizes.q + 1), (1, 0)))
    fine *= sizes.q > 1 and sizes.q * (sizes.q + df_num) <= _FINE_DIMENSION
    small = float(np.interp(sizes.df_subsample / df_num, (5, 8), (1, 0)))
    small *= random and 1 < df_num <= _MOST_WHOLE
    power = 0.0
    for log2_points, whole, weight in (
        (_LOG2_POINTS - 1 - (df_num > 6), True, small),
        (_LOG2_FINE, False, fine * (1 - small)),
        (_LOG2_POINTS, False, (1 - fine) * (1 - small)),
    ):
        if weight:
            actual, control = (
                statistic.power(shift, df_num, alpha, alternative)
                for statistic in _statistics(sizes, abs(rho), df_num, log2_points, random, whole)
            )
            power += weight * (exact(whole) + actual - control)
    return min(max(power, 0.0), 1.0)
