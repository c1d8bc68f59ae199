"""The package's warnings, and the wording that its messages share."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class UnseenLevelError(ValueError):
    """New rows have ``levels`` of the factor ``code`` that the fitted ones did not."""

    def __init__(self, message: str, code: str = "", levels: Iterable[object] = ()) -> None:
        super().__init__(message)
        self.code, self.levels = code, list(levels)


class NoColumnError(ValueError):
    """The data have no column of the name that was given."""


class UndefinedError(AttributeError, ValueError):
    """What statsmodels offers has no meaning for this fit. ``hasattr`` is false for it."""


class SamplePowerWarning(UserWarning):
    """Base class of every warning that samplepower gives."""


class DroppedRowsWarning(SamplePowerWarning):
    """Rows could not be used that are many, differ from the rest, or hold a costly measurement."""


class ConvergenceWarning(SamplePowerWarning):
    """An iterative fit stopped short, reached a boundary, or has not mixed."""


class InferenceWarning(SamplePowerWarning):
    """The numbers were computed, but there is a reason to doubt them."""


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Divert the package's warnings to a list. Unlike ``catch_warnings``, it is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[SamplePowerWarning] = InferenceWarning) -> None:
    """Warn at the first line of the call stack that is outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("samplepower."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], limit: int = 6) -> str:
    """Quote items for a message, cutting a long list short."""
    quoted = [repr(getattr(item, "item", lambda item=item: item)()) for item in items]
    if len(quoted) > limit:
        return f"{', '.join(quoted[:limit])} and {len(quoted) - limit} more"
    return ", ".join(quoted)


def counted(count: int, noun: str = "row") -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
