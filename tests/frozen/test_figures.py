"""Estimates, errors, degrees of freedom, warnings and plans are those of the last release.

``python -m tests.frozen.test_figures`` adds the cases that the file lacks. To change a figure on
purpose, delete its line first, and say so in the changelog.
"""

import json
import warnings
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.frozen.cases import CASES
from tests.reference import FOLDER

FILE = FOLDER / "figures.jsonl"
FROZEN = dict(map(json.loads, FILE.read_text().splitlines())) if FILE.exists() else {}
_EXTRAS = ("subsample_params", "subsample_bse", "deff", "total_bse", "scale_bse", "n_groups")


def _of_results(results):
    k = len(results.params)
    found = {"params": results.params, "bse": results.bse, "df": results.df_inference}
    found |= {name: getattr(results, name, None) for name in _EXTRAS}
    contrast = results.t_test(np.arange(1.0, k + 1))
    found["contrast"] = [contrast.sd, getattr(contrast, "df_denom", np.inf)]
    with suppress(ValueError):
        joint = results.f_test(np.eye(k)[-2:])
        # Where a group has one value, the statistic is a ratio of rounding errors.
        found["joint"] = [min(joint.statistic, 1e12), joint.df_denom]
    if isinstance(results, sp.DoubleSamplingResults) and abs(results.rho) < 1 - 1e-9:
        with suppress(ValueError):
            found["interaction"] = results.interaction_test().pvalue
    return found


def _numbers(answer):
    if isinstance(answer, sp.Results):
        return _of_results(answer)
    if isinstance(answer, sp.SubsampleSelection):
        chosen = answer.prob[answer.selected]
        return {"expected": answer.expected, "rows": [sum(chosen.index), chosen.sum()]}
    return {"table": answer.to_frame(), "saving": answer.saving, "range": answer.power_range}


def figures(name):
    """What a case gives and says, as plain values; and the answer itself."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = CASES[name]()
        except (ValueError, TypeError) as error:
            return {"said": [f"{type(error).__name__}: {error}"]}, None
    said = [f"{each.category.__name__}: {each.message}" for each in caught]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        numbers = {k: v for k, v in _numbers(answer).items() if v is not None}
    flat = {
        key: np.concatenate(
            [np.ravel(x) for x in value] if isinstance(value, list) else [np.ravel(value)]
        )
        for key, value in numbers.items()
    }
    found = {key: [float(f"{x:.11g}") for x in value] for key, value in flat.items()}
    return found | {"said": [getattr(answer, "cov_type", ""), *said]}, answer


@pytest.mark.parametrize("name", CASES)
def test_the_figures_repeat(name):
    (found, answer), expected = figures(name), dict(FROZEN[name])
    if isinstance(answer, sp.Results):
        assert set(answer.diagnostics["message"]) == {
            x.split(": ", 1)[1] for x in found["said"][1:]
        }
    assert found.pop("said") == expected.pop("said")
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        assert_allclose(found[key], values, rtol=1e-8, atol=1e-11, err_msg=key)


if __name__ == "__main__":
    every = [(name, FROZEN.get(name) or figures(name)[0]) for name in CASES]
    FILE.write_text("".join(json.dumps(each, separators=(",", ":")) + "\n" for each in every))
