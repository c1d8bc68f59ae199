"""Smooth functions of some estimates, by the delta method."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom
from samplepower.inference.score import Events
from samplepower.results.base import Results
from samplepower.results.coefficients import plot_coefficients
from samplepower.results.domains import DomainFit, DomainResults
from samplepower.results.estimates import Estimates
from samplepower.results.fit import Fit

_FUNCTIONS = {"np": np, "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}
_FUNCTIONS |= {"expit": special.expit, "logit": special.logit}
# The error of the five-point derivative is the fourth power of this share of a standard error.
_STEP = 1e-3

Function = Callable[[FloatArray], Any]


def _read(given: Any, names: list[str]) -> tuple[Function, list[int]]:
    """The function of all the estimates, and the positions of those that it may read."""
    if callable(given):
        return lambda params: given(pd.Series(params, names)), list(range(len(names)))
    if not isinstance(given, str):
        raise TypeError(f"Each function must be text or a callable; got {type(given).__name__}.")
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern, places = re.compile(rf"(?<![\w.])(?:{known})(?![\w\[.(])"), []

    def placed(found: re.Match[str]) -> str:
        places.append(names.index(found[0]))
        return f"_estimates[{places[-1]}]"

    try:
        code = compile(pattern.sub(placed, given).strip().replace("^", "**"), "<transform>", "eval")
        unknown = set() if "np" in code.co_names else {*code.co_names} - {*_FUNCTIONS, "_estimates"}
    except SyntaxError:
        unknown = {given}
    unreadable = ValueError(
        f"Cannot read {given!r}. The estimates are {listed(names, 20)}, and the functions are "
        f"{', '.join(list(_FUNCTIONS)[1:])} and those of np."
    )
    if unknown or not places:
        raise unreadable

    def function(params: FloatArray) -> Any:
        try:
            return eval(code, {"__builtins__": {}, **_FUNCTIONS}, {"_estimates": params})
        except (NameError, AttributeError):
            raise unreadable from None

    return function, sorted(set(places))


def _linearized(name: str, given: Any, fit: Fit) -> tuple[float, FloatArray]:
    function, places = _read(given, fit.names)
    params, gradient = fit.params, np.zeros(len(fit.params))
    sizes = np.where(params == 0, np.inf, np.abs(params))
    # A share near 1 is as close to the edge of its logit as one near 0.
    sizes = np.where((params > 0.5) & (params < 1), 1 - params, sizes)
    bse = np.sqrt(np.diag(fit.cov))
    steps = _STEP * np.fmin(np.where(bse > 0, bse, 1), sizes)
    steps = np.maximum(steps, 1e-9 * np.abs(params))
    with np.errstate(all="ignore"):
        value = function(params.copy())
        if np.shape(value) != () or np.asarray(value).dtype.kind not in "fiu":
            raise ValueError(f"{name!r} must give one number, and be smooth; got {value!r}.")
        for j in (j for j in places if np.isfinite(params[j])):
            moves = np.outer([-2, -1, 1, 2], steps[j] * (np.arange(len(params)) == j))
            far, near, up, top = (function(params + move) for move in moves)
            gradient[j] = (8 * (up - near) - (top - far)) / (12 * steps[j])
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        at = ", ".join(f"{fit.names[j]} = {params[j]:.4g}" for j in places[:6])
        raise ValueError(f"{name!r} has no finite value and slope at the estimates: {at}.")
    if not gradient.any():
        raise ValueError(f"{name!r} is flat at the estimates, so the delta method gives no error.")
    return float(value), gradient


@stored("transformed.fit")
@dataclass(frozen=True, kw_only=True)
class TransformedFit(DomainFit):
    """``functions`` has each as it was written, and the next two describe the fit behind them."""

    functions: list[str]
    sentences: list[str]
    source_call: str

    def _by_contrast(self, shared: DegreesOfFreedom) -> DegreesOfFreedom:
        return Fit._by_contrast(self, shared)


@stored("TransformedResults")
class TransformedResults(DomainResults[TransformedFit]):
    """Functions of some estimates, from ``results.transform``.

    Each has the degrees of freedom of the contrast that approximates it. The intervals are
    symmetric, so a ratio of few events is best estimated as its logarithm.
    """

    _title: ClassVar[str] = "Functions of Estimates"

    @classmethod
    def of(cls, source: Results[Any], functions: Any) -> TransformedResults:
        if isinstance(functions, str | list | tuple) or callable(functions):
            texts = functions if isinstance(functions, list | tuple) else [functions]
            functions = {
                each if isinstance(each, str) else f"f{j + 1}": each for j, each in enumerate(texts)
            }
        if not isinstance(functions, Mapping) or not functions:
            raise TypeError(
                "functions must be a dict such as {'change': 'b / a - 1'}, or such text alone; "
                f"got {functions!r}."
            )
        old, names = source._fit, [str(name) for name in functions]
        values, slopes = zip(*(_linearized(*x, old) for x in functions.items()), strict=True)
        params, jacobian = np.array(values), np.array(slopes)
        dfs, events = old.contrast_df(jacobian), getattr(old, "events", None)
        if events is not None:
            sizes, far = np.abs(jacobian * events.size).max(axis=1), np.full(len(names), np.inf)
            events = Events(sizes, -far, far, np.zeros(len(names), dtype=bool))
        used = {old.names[j] for j in np.flatnonzero(jacobian.any(axis=0))}
        fit = TransformedFit(
            names=names,
            params=params,
            cov=old.contrast_cov(jacobian),
            srs_cov=None
            if old.srs_cov is None
            else jacobian @ np.nan_to_num(old.srs_cov) @ jacobian.T,
            df=float(dfs.max()) if np.isfinite(old.df) else old.df,
            lowered_df=dfs if np.ptp(np.minimum(dfs, 1e300)) else None,
            satterthwaite=old.satterthwaite and old.satterthwaite.transformed(jacobian),
            cov_type=old.cov_type,
            nobs=old.nobs,
            n_groups=old.n_groups,
            design_facts=old.design_facts,
            sampled=old.sampled,
            domain_sizes=np.full(len(names), old.nobs),
            domain_df=np.full(len(names), old.nobs),
            events=events,
            # What was said of other estimates is no concern of these.
            notes=[
                note
                for note in source._fit_notes
                if not (terms := set(getattr(note, "terms", ())) & {*old.names}) or terms & used
            ],
            functions=[x if isinstance(x, str) else "<function>" for x in functions.values()],
            sentences=[*source._procedure(), *source._inference()],
            source_call=source._call(),
        )
        if fit.satterthwaite is not None:
            fit = replace(fit, df=old.df)
        return cls(Estimates.of(fit, source.model.endog_names, source.dropped), fit)

    @property
    def _proportions(self) -> BoolArray:
        return np.zeros(len(self.params), dtype=bool)

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, and return the figure."""
        return plot_coefficients(self, self._fit.names, alpha=alpha, ax=ax)

    def _call(self) -> str:
        fit = self._fit
        return f"{fit.source_call}.transform({dict(zip(fit.names, fit.functions, strict=True))})"

    def _procedure(self) -> list[str]:
        return self._fit.sentences

    def _inference(self) -> list[str]:
        return [f"The errors of {listed(self._fit.names)} follow by the delta method."]

    def _summary_notes(self, alpha: float) -> list[str]:
        pairs = zip(self._fit.names, self._fit.functions, strict=True)
        return [f"{name} = {text}" for name, text in pairs if text not in (name, "<function>")]
