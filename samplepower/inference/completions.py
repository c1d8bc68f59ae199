"""The values that a row's costly columns may have, given its cheap ones, with probabilities."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import BoolArray, FloatArray
from samplepower.estimators.glm import FamilyName
from samplepower.inference.leverage import Corrections
from samplepower.inference.working import Residuals, Working, fit_working
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.linalg import square_root
from samplepower.sampling.two_phase import TwoPhaseSample

#: The position that stands for the outcome among the costly columns.
OUTCOME = -1
#: Each costly column that is no product has a working model, which every pass evaluates.
MAX_MODELS = 100
# Each two-valued column that takes both its values doubles the work of a pass.
_MOST_VARIED = 2

Values = dict[int, Any]


def find_products(exog: FloatArray, costly: BoolArray) -> dict[int, tuple[int, int]]:
    """The costly columns that are the product of two others, as an interaction is.

    Each is listed after its own factors.
    """
    cheap = [j for j in np.flatnonzero(~costly).tolist() if np.ptp(exog[:, j])]
    columns = np.flatnonzero(costly).tolist()
    # Equal columns have equal sums under any weights, which leaves few pairs to compare in full.
    mixed = exog.T * np.random.default_rng(0).uniform(1, 2, len(exog))
    pairs, sizes = mixed @ exog, np.abs(mixed).sum(axis=1)
    found: dict[int, list[tuple[int, int]]] = {j: [] for j in columns}
    for j in columns:
        for a, b in np.argwhere(np.abs(pairs - mixed[j].sum()) <= 1e-8 * sizes[j]).tolist():
            fits = costly[a] and (costly[b] or b in cheap) and j not in (a, b)
            if fits and np.allclose(exog[:, a] * exog[:, b], exog[:, j], rtol=1e-9, atol=0):
                found[j].append((a, b))
    known, products = set(cheap) | {j for j in columns if not found[j]}, {}
    while left := [j for j in columns if j not in known]:
        ready = ((j, pair) for j in left for pair in found[j] if known.issuperset(pair))
        # Columns of signs are each the product of the others, and then one must be modelled.
        j, pair = next(ready, (left[0], None))
        known.add(j)
        if pair is not None:
            products[j] = pair
    return products


@dataclass(frozen=True, kw_only=True)
class Hedged(Working):
    """A logistic working model whose probabilities are averaged over the noise in its coefficients.

    ``root`` times its transpose is their covariance. The average is the usual probit approximation.
    """

    root: FloatArray

    @classmethod
    def of(
        cls,
        model: Working,
        values: FloatArray,
        features: FloatArray,
        weights: FloatArray,
        offset: FloatArray | None,
    ) -> Hedged:
        fit = model.residuals(values, features, offset, weights, Corrections())
        cov = (fit.sensitivity.T * (model.size * fit.variance)) @ fit.sensitivity
        root = square_root(cov)
        # Noise along the coefficients themselves only says how steep the curve is. Averaging over
        # it would pull every prediction towards a half, so that direction is left out.
        steeper = np.linalg.lstsq(root, model.params, rcond=1e-8)[0]
        steeper /= np.linalg.norm(steeper) or 1
        return cls(**vars(model), root=root - np.outer(root @ steeper, steeper))

    def _eta(self, features: FloatArray, offset: FloatArray | None) -> FloatArray:
        moves = self.root.T @ features
        variance = np.einsum("ji,ji->i", moves, moves)
        return super()._eta(features, offset) / np.sqrt(1 + np.pi / 8 * variance)


@dataclass(frozen=True)
class Completions:
    """Working models of the costly columns, as a few completed versions of each row.

    The first two-valued predictors take each of their values, and the continuous ones move together
    by ``spread`` either way. The rest, and the outcome, in which the score is linear, stay at their
    predictions.
    """

    cheap: list[int]
    costly_endog: bool
    products: dict[int, tuple[int, int]]
    models: dict[int, Working]
    spread: dict[int, float]

    @classmethod
    def of(
        cls,
        sample: TwoPhaseSample,
        weights: FloatArray,
        names: Sequence[str],
        family: FamilyName = "gaussian",
    ) -> Completions:
        """Fit the working models to the measured rows. ``family`` is that of the outcome."""
        rows, cheap = sample.measured, np.flatnonzero(~sample.costly).tolist()
        products = find_products(rows.exog, sample.costly)
        found = cls(cheap, sample.costly_endog, products, {}, {})
        base, resid = found.base(rows), {}
        columns = [j for j in np.flatnonzero(sample.costly).tolist() if j not in products]
        if len(columns) > MAX_MODELS:
            raise ValueError(
                f"The costly predictors have {len(columns):,} columns, such as "
                f"{listed((names[j] for j in columns), 3)}; the limit is {MAX_MODELS}. "
                "Merge their categories."
            )
        for j in columns + [OUTCOME] * sample.costly_endog:
            kind, offset = (family, rows.offset) if j == OUTCOME else ("gaussian", None)
            values = rows.endog if j == OUTCOME else rows.exog[:, j]
            model = found.models[j] = fit_working(
                kind, values, base, rows.auxiliary, offset, weights
            )
            if j != OUTCOME and model.family == "gaussian":
                resid[j] = values - model.predict(model.features(base, rows.auxiliary), None)
        if resid:
            scaled = np.array(list(resid.values())) * np.sqrt(weights / weights.sum())
            sizes = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
            vectors, lengths, _ = np.linalg.svd(scaled / sizes[:, None], full_matrices=False)
            found.spread.update(zip(resid, vectors[:, 0] * lengths[0] * sizes, strict=True))
        return found

    def base(self, rows: Block) -> list[FloatArray]:
        columns = [rows.exog[:, j] for j in self.cheap] + [rows.endog] * (not self.costly_endog)
        return columns if rows.offset is None else [*columns, rows.offset]

    def observed(self, rows: Block) -> Values:
        return {j: rows.endog if j == OUTCOME else rows.exog[:, j] for j in self.models}

    def predicted(self, rows: Block) -> Values:
        base = self.base(rows)
        return {
            j: model.predict(model.features(base, rows.auxiliary), rows.offset)
            for j, model in self.models.items()
        }

    def completed(self, rows: Block, values: Values) -> Block:
        """The rows, with these values in their costly columns."""
        exog = rows.exog.copy(order="F")
        for j in values.keys() - {OUTCOME}:
            exog[:, j] = values[j]
        for j, (a, b) in self.products.items():
            exog[:, j] = exog[:, a] * exog[:, b]
        return replace(rows, exog=exog, endog=values.get(OUTCOME, rows.endog))

    def residuals(
        self,
        rows: Block,
        weights: FloatArray,
        corrections: Corrections,
        influence: Callable[[Block], FloatArray],
    ) -> tuple[list[Residuals], list[FloatArray]]:
        """Each working model's residuals, and the ``influence`` of the events that it missed."""
        observed, fits = self.observed(rows), []
        flips: list[FloatArray] = []
        for j, model in self.models.items():
            features = model.features(self.base(rows), rows.auxiliary)
            fits.append(model.residuals(observed[j], features, rows.offset, weights, corrections))
            if model.size:
                ends = (np.full(len(weights), model.origin + x) for x in (0, model.span))
                low, high = (influence(self.completed(rows, observed | {j: end})) for end in ends)
                flips.append((high - low) * (np.sqrt(fits[-1].unseen) / model.span)[:, None])
            elif fits[-1].unseen.any():
                steps = np.where(observed[j] < observed[j].max(), model.step, -model.step)
                moved = influence(self.completed(rows, observed | {j: observed[j] + steps}))
                flips.append(
                    (moved - influence(rows)) * (np.sqrt(fits[-1].unseen) / steps)[:, None]
                )
        return fits, flips

    def hedged(self, rows: Block, weights: FloatArray) -> Completions:
        """The same without faith in a small pilot's slopes, which would starve some rows."""
        base, observed = self.base(rows), self.observed(rows)
        models = {
            j: Hedged.of(
                model, observed[j], model.features(base, rows.auxiliary), weights, rows.offset
            )
            for j, model in self.models.items()
            if model.family == "binomial"
        }
        return replace(self, models=self.models | models)

    def __call__(self, rows: Block) -> Iterator[Block]:
        """Each version of the rows, with its chance multiplied into their weights."""
        means = self.predicted(rows)
        choices: list[list[tuple[Any, Values]]] = []
        two_valued = (j for j in self.models if j != OUTCOME and j not in self.spread)
        for j in itertools.islice(two_valued, _MOST_VARIED):
            low, span = self.models[j].origin, self.models[j].span
            chance = (means[j] - low) / span
            choices.append([(1 - chance, {j: low}), (chance, {j: low + span})])
        if any(self.spread.values()):
            moves = ({j: means[j] + s * by for j, by in self.spread.items()} for s in (-1, 1))
            choices.append([(0.5, move) for move in moves])
        for chosen in itertools.product(*choices):
            weights, values = rows.weights, means
            for chance, moved in chosen:
                weights, values = weights * chance, values | moved
            yield replace(self.completed(rows, values), weights=weights)
