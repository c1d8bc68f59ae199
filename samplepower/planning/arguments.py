"""The arguments that every planner takes, and their checks."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from samplepower.base.checks import check_number, check_option, check_probability
from samplepower.base.types import Alternative
from samplepower.planning.pilot import Assurance


class Planned(enum.Enum):
    """The default of an argument that ``from_results`` can supply."""

    VALUE = "planned"

    def __repr__(self) -> str:
        return "<from the pilot>"


PLANNED = Planned.VALUE


@dataclass(frozen=True)
class Goal:
    """The test, and either the ``power`` to reach or the ``budget`` to keep to."""

    effect_size: float
    alpha: float
    alternative: Alternative
    power: float | None
    budget: float | None
    assurance: Assurance | None = None

    @property
    def facts(self) -> dict[str, object]:
        aim = {"Target power": self.power} if self.budget is None else {"Budget": self.budget}
        assured = {"Assurance": self.assurance.chance} if self.assurance else {}
        return {"Significance level": self.alpha, **aim, **assured}


def check_pilot(results: object, kind: type, model: str) -> None:
    if not isinstance(results, kind):
        raise TypeError(f"results must be a {model} fit; got {type(results).__name__}.")
    if getattr(getattr(results, "_fit", None), "nobs_between", None):
        raise ValueError(
            "The pilot has nested phases, and a plan has only two. Fit it with the surrogates that "
            "every row of the next study will have."
        )


def check_alternative(alternative: Alternative, df_num: int = 1) -> None:
    check_option("alternative", alternative, Alternative)
    if df_num > 1 and alternative != "two-sided":
        raise ValueError(
            f"alternative={alternative!r} needs a test with one degree of freedom; this one has "
            f"{df_num}."
        )


def check_reachable(
    effect_size: float | None,
    alpha: float | None,
    power: float | None,
    alternative: Alternative,
    orientation: float = 1.0,
) -> None:
    """Refuse the requests for which no sample size is an answer."""
    if power is not None:
        check_probability("power", power)
        if alpha is not None and power <= check_probability("alpha", alpha):
            raise ValueError(
                f"power={power:g} is not above alpha={alpha:g}, which a test reaches with no "
                "effect at all. Ask for a higher power."
            )
    if effect_size is None:
        return
    if check_number("effect_size", effect_size) == 0:
        raise ValueError("effect_size is zero, so the power stays at alpha whatever the design.")
    if alternative != "two-sided" and (effect_size * orientation > 0) != (alternative == "larger"):
        raise ValueError(
            f"effect_size={effect_size:g} has the wrong sign for alternative={alternative!r}, so "
            "the power stays below alpha."
        )
