"""The Monte Carlo runner behind ``sp.simulate`` and every ``simulate_power``."""

from __future__ import annotations

import contextlib
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from samplepower.base.checks import check_count, check_probability
from samplepower.base.errors import collect_warnings, warn
from samplepower.base.types import Seed
from samplepower.simulation.results import COLUMNS, SimulatedPower, SimulationResults

MAX_CELLS = 200_000_000
MAX_REPS = 100_000_000

_counter: ContextVar[Any] = ContextVar("counter", default=None)

_Outcome = TypeVar("_Outcome")
#: Draws ``size`` data sets and gives, for each, its p-value or the reason that its fit failed.
PValueBatch = Callable[[np.random.Generator, int], list[float | str]]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _run_task(
    batch: Callable[[np.random.Generator, int], _Outcome], entropy: list[int], task: int, size: int
) -> tuple[int, int, _Outcome]:
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(task,)))
    # One BLAS thread avoids oversubscription, and makes rounding the same for any n_jobs.
    with _thread_pools().limit(limits=1):
        return task, size, batch(rng, size)


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextlib.contextmanager
def _counting() -> Iterator[Any]:
    bar = tqdm(unit=" fits", desc="Planning", disable=not _is_interactive(), delay=2, leave=False)
    token = _counter.set(bar)
    try:
        with bar, _thread_pools().limit(limits=1):
            yield bar
    finally:
        _counter.reset(token)


def counting_fits() -> contextlib.AbstractContextManager[Any]:
    """One progress bar, and one BLAS thread, for all the simulation that a plan needs."""
    bar = _counter.get()
    return _counting() if bar is None else contextlib.nullcontext(bar)


def run_batches(
    batch: Callable[[np.random.Generator, int], _Outcome],
    n_reps: int,
    *,
    batch_size: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None = None,
) -> dict[int, _Outcome]:
    """Call ``batch(rng, size)`` until the sizes add up to ``n_reps``; return them by number.

    Each batch has a random stream of its own, so neither the number of workers nor the back end
    changes anything. After an interrupt, the batches that had finished are returned.
    """
    n_reps = check_count("n_reps", n_reps, at_most=MAX_REPS)
    entropy = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    tasks = (
        joblib.delayed(_run_task)(batch, entropy, task, min(batch_size, n_reps - start))
        for task, start in enumerate(range(0, n_reps, batch_size))
    )
    finished, count = {}, 0
    shown = _is_interactive() if progress is None else progress
    bar = tqdm(total=n_reps, unit=" reps", disable=not shown, delay=0 if progress else 1)
    # The outer limit restores the caller's setting even if workers are threads of this process.
    with bar, _thread_pools().limit(limits=1):
        try:
            # joblib's multiprocessing back end can only return everything at the end.
            streams = joblib.parallel.get_active_backend()[0].supports_return_generator
            parallel = joblib.Parallel(
                n_jobs, return_as="generator_unordered" if streams else "list"
            )
            outcomes = parallel(tasks)
            with contextlib.closing(outcomes) if streams else contextlib.nullcontext():
                for task, size, outcome in outcomes:
                    finished[task], count = outcome, count + size
                    bar.update(size)
        except KeyboardInterrupt:
            if not finished:
                raise
            warn(f"Interrupted: the results rest on {count:,} of {n_reps:,} replicates.")
    return dict(sorted(finished.items()))


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _read_estimates(result: Any, alpha: float) -> tuple[list[Any], Any]:
    """The parameters' names, and a row of ``COLUMNS`` for each."""
    if hasattr(result, "params"):
        limits = np.asarray(result.conf_int(alpha=alpha))
        values = result.params
        table = np.column_stack([values, result.bse, limits, result.pvalues])
        required = table[:, :2]
    else:
        is_test = hasattr(result, "pvalue")
        values = result.pvalue if is_test else result
        if isinstance(values, Mapping):
            values = pd.Series(values)
        elif np.size(values) == 1 and not isinstance(values, pd.Series):
            values = pd.Series(np.ravel(values), index=["test" if is_test else "estimate"])
        required = np.asarray(values, dtype=float)
        table = np.full((len(required), len(COLUMNS)), np.nan)
        table[:, COLUMNS.index("pvalue" if is_test else "estimate")] = required
    if not np.isfinite(required).all():
        raise ValueError("An estimate, standard error or p-value is not finite.")
    return list(values.index if isinstance(values, pd.Series) else range(len(table))), table


@dataclass(frozen=True)
class _Replicate:
    """One data set, given to each estimator."""

    generate: Callable[[np.random.Generator], Any]
    estimators: dict[str, Callable[[Any], Any]]
    alpha: float

    def __call__(self, rng: np.random.Generator, size: int) -> dict[str, tuple[Any, list[str]]]:
        data, outcomes = self.generate(rng), {}
        for name, estimator in self.estimators.items():
            with collect_warnings() as messages:
                try:
                    outcome: Any = _read_estimates(estimator(data), self.alpha)
                except Exception as error:
                    outcome = _reason(error)
            outcomes[name] = outcome, messages
        return outcomes


def simulate(
    generate: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    n_reps: int,
    *,
    truth: Any = None,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SimulationResults:
    """Run estimators on simulated data sets, and measure how they do.

    Parameters
    ----------
    generate : callable
        Takes a NumPy ``Generator``, draws all its random numbers from it, and returns one data set.
    estimators : dict of callables
        Each takes a data set, leaves it unchanged, and returns a fit (ours or statsmodels'), a test
        with a ``pvalue``, a number, or a dict of numbers. One that raises is counted as failed.
    n_reps : int
        The number of data sets.
    truth : number, dict, Series or sequence, optional
        The true values, by parameter name or in order, for bias, RMSE and coverage.
    alpha : float
        The level of the intervals, and of the tests that each parameter is zero.
    rng : int or Generator, optional
        A seed gives the same results for any ``n_jobs`` and any joblib back end.
    n_jobs : int, optional
        The number of workers; -1 for every core. By default what ``joblib.parallel_config`` says,
        which is one unless you set it.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal or in a notebook.

    Examples
    --------
    >>> import numpy as np, samplepower as sp
    >>> study = sp.simulate(
    ...     lambda rng: rng.normal(size=25),
    ...     {"mean": np.mean, "median": np.median},
    ...     n_reps=500, truth=0, rng=1,
    ... )
    >>> study.summary()["rmse"].round(1).tolist()
    [0.2, 0.2]
    """
    if not callable(generate):
        raise TypeError(f"generate must be a function of rng; got {type(generate).__name__}.")
    if not (
        isinstance(estimators, Mapping) and estimators and all(map(callable, estimators.values()))
    ):
        raise TypeError("estimators must be a dict from names to functions of a data set.")
    replicate = _Replicate(generate, dict(estimators), check_probability("alpha", alpha))
    done = run_batches(replicate, n_reps, batch_size=1, rng=rng, n_jobs=n_jobs, progress=progress)
    results = SimulationResults.collect(done, truth, alpha, interrupted=len(done) < n_reps)
    for name, failed in results.failures.groupby("estimator", sort=False)["reason"]:
        _warn_of_failures(Counter(failed), len(done), f"fits of {name!r} failed and are left out")
    return results


def _warn_of_failures(failures: Counter[str], total: int, what: str) -> None:
    if failures.total() > 0.01 * total:
        warn(
            f"{failures.total():,} of {total:,} {what}. The commonest reason: "
            f"{failures.most_common(1)[0][0]}"
        )


def _attempts(
    pvalue: Callable[[np.random.Generator], float], rng: np.random.Generator, size: int
) -> list[float | str]:
    outcomes: list[float | str] = []
    for _ in range(size):
        with collect_warnings():
            try:
                outcomes.append(float(pvalue(rng)))
            except ValueError as error:
                outcomes.append(_reason(error))
    return outcomes


def one_at_a_time(pvalue: Callable[[np.random.Generator], float]) -> PValueBatch:
    """Make a batch from a function that draws one data set and tests it."""
    return partial(_attempts, pvalue)


def rejection_rate(
    batch: PValueBatch,
    alpha: float,
    *,
    cells: int,
    n_reps: int,
    rng: Seed,
    n_jobs: int | None,
    batch_size: int | None = None,
) -> SimulatedPower:
    """Simulate data sets of ``cells`` numbers each, and count the p-values below ``alpha``."""
    if cells > MAX_CELLS:
        raise ValueError(
            f"One simulated data set would have {cells:,} cells; the limit is {MAX_CELLS:,}."
        )
    batch_size = batch_size or min(max(500_000 // cells, 1), 500)
    batches = run_batches(batch, n_reps, batch_size=batch_size, rng=rng, n_jobs=n_jobs)
    outcomes = [outcome for outcomes in batches.values() for outcome in outcomes]
    failures = Counter(
        x if isinstance(x, str) else "The p-value is NaN."
        for x in outcomes
        if isinstance(x, str) or math.isnan(x)
    )
    total = len(outcomes)
    _warn_of_failures(failures, total, "simulated fits failed and count as not rejecting")
    power = sum(not isinstance(x, str) and x < alpha for x in outcomes) / total
    mcse = math.sqrt(power * (1 - power) / total)
    return SimulatedPower(power, mcse, total, failures.total(), dict(failures))
