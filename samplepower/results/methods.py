"""The paragraph that says, for a paper, what a fit did."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from samplepower.base.version import VERSION
from samplepower.inputs.frames.rows import is_dask
from samplepower.results.fit import Fit

#: A sentence cites a source by its key in braces.
REFERENCES = {
    "barnard": ("Barnard and Rubin", 1999, "Biometrika 86, 948-955"),
    "bell": ("Bell and McCaffrey", 2002, "Survey Methodology 28, 169-181"),
    "binder": ("Binder", 1983, "International Statistical Review 51, 279-292"),
    "causeur": ("Causeur and Husson", 2008, "Statistics 42, 115-125"),
    "deville": (
        "Deville and Sarndal",
        1992,
        "Journal of the American Statistical Association 87, 376-382",
    ),
    "fieller": ("Fieller", 1954, "Journal of the Royal Statistical Society B 16, 175-185"),
    "firth": ("Firth", 1993, "Biometrika 80, 27-38"),
    "horvitz": (
        "Horvitz and Thompson",
        1952,
        "Journal of the American Statistical Association 47, 663-685",
    ),
    "koopman": ("Koopman", 1984, "Biometrics 40, 513-517"),
    "liang": ("Liang and Zeger", 1986, "Biometrika 73, 13-22"),
    "little": ("Little and Rubin", 2002, "Statistical Analysis with Missing Data, 2nd edition"),
    "mackinnon": ("MacKinnon and White", 1985, "Journal of Econometrics 29, 305-325"),
    "rao": ("Rao and Scott", 1984, "Annals of Statistics 12, 46-60"),
    "robins": (
        "Robins, Rotnitzky and Zhao",
        1994,
        "Journal of the American Statistical Association 89, 846-866",
    ),
    "rubin": ("Rubin", 1987, "Multiple Imputation for Nonresponse in Surveys"),
    "satterthwaite": ("Satterthwaite", 1946, "Biometrics Bulletin 2, 110-114"),
    "wilson": ("Wilson", 1927, "Journal of the American Statistical Association 22, 209-212"),
    "woodruff": ("Woodruff", 1952, "Journal of the American Statistical Association 47, 635-646"),
}
_CITED = re.compile(r"\{(" + "|".join(REFERENCES) + r")\}")
_ERRORS = {
    "nonrobust": "assume normal errors with constant variance",
    "known": "take the variances as known",
    "robust": (
        "are of the sandwich type, with residuals corrected for leverage as in HC3 {mackinnon}"
    ),
    "linearized": "are by Taylor linearisation {binder}",
    "jackknife": "are by the delete-one jackknife",
}


def shown(value: Any) -> str:
    """An argument as it could be typed, or the kind of thing that it is."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | np.random.Generator) or is_dask(
        value
    ):
        return f"<{type(value).__name__}>"
    if isinstance(value, Family):
        return repr(type(value).__name__.lower())
    if isinstance(value, list | tuple) and len(value) > 20:
        return "<list>"
    return (
        text
        if len(text := repr(value)) <= 200 and "\n" not in text
        else f"<{type(value).__name__}>"
    )


def keywords(given: Mapping[str, Any]) -> list[str]:
    return [f"{name}={shown(value)}" for name, value in given.items()]


def written_call(function: Any, given: Mapping[str, Any]) -> str:
    """The call of a method that got these arguments, without those at their defaults."""
    code, defaults = function.__code__, function.__kwdefaults__ or {}
    first = [
        "data" if x == "data" else shown(given[x]) for x in code.co_varnames[1 : code.co_argcount]
    ]
    names = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    others = {x: given[x] for x in names if x != "eval_env" and given[x] is not defaults.get(x)}
    return f"({', '.join([*first, *keywords(others)])})"


def of_errors(fit: Fit) -> list[str]:
    """How the standard errors, and the degrees of freedom of the tests, were found."""
    kind = fit.cov_type
    if fit.design_facts is not None:
        how = _ERRORS[kind] if fit.is_linearized else f"are from {kind} replicate weights"
        facts = "; ".join(f"{name.lower()}: {value}" for name, value in fit.design_facts.items())
        how += f", under the survey design ({facts})"
        how += ", with a finite-population correction" * bool(fit.sampled)
    elif kind == "cluster":
        how = f"are cluster-robust {{liang}}, with {fit.n_groups:,} clusters"
    else:
        how = _ERRORS.get(kind, f"are heteroskedasticity-robust, of type {kind} {{mackinnon}}")
    found = [f"Standard errors {how}."]
    if fit.padded:
        found.append(
            "Pseudo-observations like those of Firth's penalty {firth} add the variance of rare "
            "values that the sample may lack."
        )
    if np.isinf(fit.df):
        return [*found, "Tests and intervals use the normal distribution."]
    if fit.satterthwaite is not None:
        source = "{bell}" if fit.satterthwaite.is_exact else "{satterthwaite}"
        return [*found, f"Each test has its own approximate degrees of freedom {source}."]
    dfs = fit.degrees_of_freedom.of_estimates(len(fit.params))
    span = " to ".join(
        dict.fromkeys(f"{x:,.1f}".removesuffix(".0") for x in (dfs.min(), dfs.max()))
    )
    return [*found, f"Tests and intervals use the t distribution, on {span} degrees of freedom."]


def paragraph(sentences: Sequence[str], call: str) -> str:
    """The sentences with their citations, the software, and the references."""
    text = " ".join(sentences)
    cited = [REFERENCES[key] for key in sorted(set(_CITED.findall(text)))]
    text = _CITED.sub(lambda key: "({} {})".format(*REFERENCES[key[1]]), text)
    references = "".join(f"\n{who} ({year}). {where}." for who, year, where in cited)
    return (
        f"{text} The analysis used samplepower {VERSION}, as {call}."
        + "\n" * bool(cited)
        + references
    )
