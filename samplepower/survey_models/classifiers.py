"""Reading the truth, the predictions and the scores of a classification."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import PerRow
from samplepower.inputs.frames.domains import label_text
from samplepower.inputs.frames.labels import columns_of
from samplepower.inputs.frames.rows import Rows
from samplepower.survey_models.variables import Variable, read_factor, read_numbers

#: The confusion matrix has the square of this many cells.
MAX_CLASSES = 50


def _read_score(given: PerRow, rows: Rows, namespace: Mapping[str, Any]) -> Variable:
    if isinstance(given, str):
        if len(found := read_numbers("score", given, rows, namespace)) > 1:
            raise ValueError(
                f"A score must be one variable; got {given!r}. Give several as a list."
            )
        return found[0]
    values = rows.take_floats("score", given)
    name = str(getattr(given, "name", None) or "score")
    return Variable(name, values, np.isnan(values))


def _classes(truth: Variable, predicted: list[Variable]) -> list[Any]:
    """The truth's labels, and then any that only a prediction has."""
    true = truth.levels or []
    for each in predicted:
        labels = each.levels or []
        if len(labels) > MAX_CLASSES or len(true) > MAX_CLASSES:
            which = truth if len(true) > MAX_CLASSES else each
            raise ValueError(
                f"{which.name!r} has {len(which.levels or []):,} values, and the limit is "
                f"{MAX_CLASSES} classes. For a number, give a rule such as 'I(x > 0)'."
            )
        if not {*labels} & {*true} and len({*labels, *true}) > 2:
            raise ValueError(
                f"{each.name!r} has the labels {listed(labels)}, and {truth.name!r} has none of "
                f"them: its own are {listed(true)}. Code them alike."
            )
    found = list(dict.fromkeys(x for each in (truth, *predicted) for x in each.levels or []))
    if len(found) > MAX_CLASSES:
        raise ValueError(f"The labels make {len(found):,} classes, and the limit is {MAX_CLASSES}.")
    texts = [str(label_text(each)).strip().casefold() for each in found]
    if alike := [x for x, text in zip(found, texts, strict=True) if texts.count(text) > 1]:
        raise ValueError(f"The labels {listed(alike)} look like one class. Code them alike.")
    return found


def _positive(classes: list[Any], positive: Any) -> Any:
    """The positive class, or None if each of several is to have its own figures."""
    if positive is None and {*classes} in ({0}, {1}, {0, 1}, {-1, 1}):
        return 1
    if positive is None and len(classes) <= 2:
        raise ValueError(
            f"The labels are {listed(classes)}. Say which is the positive class, as in "
            f"positive={classes[-1]!r}."
        )
    if positive is not None and (np.ndim(positive) or positive not in classes):
        raise ValueError(f"positive must be one of the labels {listed(classes)}; got {positive!r}.")
    return positive


@dataclass(frozen=True)
class Classifiers:
    """The factors share their ``classes``. A binary truth has the negative and the positive one.

    ``scores`` are by the position of their classifier and of their class.
    """

    truth: Variable
    predicted: list[Variable]
    scores: dict[tuple[int, int], Variable]
    positive: Any
    #: False for scores alone, whose ``predicted`` are the same in every row.
    has_labels: bool = True

    @classmethod
    def read(
        cls,
        rows: Rows,
        namespace: Mapping[str, Any],
        truth: PerRow,
        predicted: Any,
        score: Any,
        positive: Any,
    ) -> Classifiers:
        true, is_named = (
            read_factor("truth", truth, rows, namespace),
            isinstance(predicted, Mapping),
        )
        given = list(predicted.values()) if is_named else columns_of(rows, predicted)
        if not given and (predicted is not None or score is None):
            raise ValueError(
                "predicted is empty. Give a classifier's labels, a list of them, or score=."
            )
        found = [read_factor("predicted", each, rows, namespace) for each in given]
        if predicted is None:
            # A score with no threshold has an AUC, and predicts the same for every row.
            each = (
                score
                if isinstance(score, list | tuple) and len(score) < len(rows.index)
                else [score]
            )
            nowhere = np.zeros(len(true.missing), dtype=np.intp)
            same = Variable("", nowhere, nowhere > 0, (true.levels or [])[:1])
            found = [
                replace(same, name=x if isinstance(x, str) else f"score{j}")
                for j, x in enumerate(each)
            ]
        if is_named:
            found = [replace(x, name=str(name)) for x, name in zip(found, predicted, strict=True)]
        if len(names := [each.name for each in found]) > len(set(names)):
            raise ValueError(
                f"The classifiers {listed(names)} need different names. Give them as a dict."
            )
        classes = _classes(true, found)
        positive = _positive(classes, positive)
        if positive is None:
            true, *found = (
                x.recoded(classes, [classes.index(y) for y in x.levels or []])
                for x in (true, *found)
            )
        else:
            true, *found = (
                x.recoded([False, True], [int(y == positive) for y in x.levels or []])
                for x in (true, *found)
            )
        scores = {}
        for j, each in enumerate(cls._by_classifier(score, names, rows)):
            if each is None:
                continue
            if positive is not None and not isinstance(each, Mapping):
                scores[j, 1] = _read_score(each, rows, namespace)
            elif positive is None and isinstance(each, Mapping) and {*each} <= {*classes}:
                for label, column in each.items():
                    scores[j, classes.index(label)] = _read_score(column, rows, namespace)
            else:
                raise ValueError(
                    f"With the classes {listed(classes)}, give one score and positive=, or no "
                    "positive= and a dict of each class's score."
                )
        return cls(true, found, scores, positive, predicted is not None)

    @staticmethod
    def _by_classifier(score: Any, names: list[str], rows: Rows) -> Sequence[Any]:
        if score is None:
            return []
        if isinstance(score, Mapping) and {*map(str, score)} <= {*names}:
            return [{str(k): v for k, v in score.items()}.get(name) for name in names]
        is_list = isinstance(score, list | tuple) and len(score) != len(rows.index)
        if len(given := list(score) if is_list else [score]) != len(names):
            raise ValueError(
                f"score needs an entry for each of the classifiers {listed(names)}, with None for "
                f"one that has no score; got {len(given)}."
            )
        return given

    @property
    def is_binary(self) -> bool:
        return self.positive is not None

    @property
    def classes(self) -> list[Any]:
        return self.truth.levels or []

    @property
    def variables(self) -> list[Variable]:
        return [self.truth, *self.predicted, *self.scores.values()]

    def with_variables(self, variables: list[Variable]) -> Classifiers:
        """The same with other copies of ``variables``."""
        count = len(self.predicted) + 1
        scores = dict(zip(self.scores, variables[count:], strict=True))
        return replace(self, truth=variables[0], predicted=variables[1:count], scores=scores)

    @property
    def about(self) -> dict[str, str]:
        """What a summary says of them."""
        facts = {"Truth": self.truth.name}
        if self.has_labels:
            facts["Predicted"] = ", ".join(each.name for each in self.predicted)
        if self.scores:
            facts["Score"] = ", ".join(each.name for each in self.scores.values())
        return facts | ({"Positive class": label_text(self.positive)} if self.is_binary else {})
