"""The arguments and attributes that statsmodels' users reach for without thinking."""

from __future__ import annotations

from functools import cache
from typing import Any, Literal, NoReturn

from samplepower.base.errors import UndefinedError

Missing = Literal["drop", "none", "raise"]


ANOVA = (
    "statsmodels' anova_lm takes sums of squares over complete, equally weighted rows, so it would "
    "give a wrong table here. Use results.anova(typ=2) for one fit, and "
    "larger.compare_f_test(smaller) for two."
)
DIAGNOSTICS = (
    "statsmodels' influence measures assume least squares on complete rows. Use "
    "results.plot_residuals() and results.residual_tests()."
)
ROBUST = "Use results.get_robustcov_results(cov_type), which gives a whole new result."


class Undefined:
    """An attribute that says why it does not exist. An instance's own value takes its place."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else self.refuse()

    def refuse(self) -> NoReturn:
        raise UndefinedError(f"This fit has no {self.name}. {self.reason}")


@cache
def explaining(data_class: type) -> type:
    """statsmodels' class of ``model.data``, which tells ``anova_lm`` why it has no formula."""
    specs = {name: Undefined(ANOVA) for name in ("design_info", "model_spec")}
    return type(data_class.__name__, (data_class,), specs)
