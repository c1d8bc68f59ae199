"""Write formulas.pickle and formulas.json. They were made with the first release, and stay so."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import samplepower as sp
from samplepower import hinge

FORMULAS = [
    "y ~ x + hinge(x, 0.5) + bend(x, -0.5) + sp.hinge(x, 0)",
    "y ~ I(a >= 5.7) + I(k * 2) + C(k):x",
    "y ~ bs(x, knots=knots) + C(g, Treatment('b'))",
    "y ~ standardize(center(x) ** 2) + I(x.fillna(0) > cut) + cr(a, df=3, constraints='center')",
    "y ~ g.map(scores) + extra + I(extra * x)",
]

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x, y, extra = rng.normal(size=(3, 80))
    data = pd.DataFrame({"x": x, "y": y, "k": rng.integers(1, 4, 80)})
    data["g"], data["a"] = rng.choice(list("abc"), 80), rng.normal(5.7, 0.1, 80).round(1)
    data = data.astype({"a": "float32"})
    names = {"sp": sp, "hinge": hinge, "bend": hinge, "knots": [-0.3, 0.4], "cut": 0.2}
    names |= {"scores": {"a": 1, "b": 2, "c": 5}, "extra": extra}
    new = data.assign(extra=extra).head(12)
    saved = {f: sp.MatrixSampledFIML.from_formula(f, data, eval_env=names).fit() for f in FORMULAS}
    for results in saved.values():
        results.remove_data()
    expected = {formula: results.predict(new).tolist() for formula, results in saved.items()}
    Path(__file__).with_suffix(".pickle").write_bytes(pickle.dumps(saved, protocol=4))
    Path(__file__).with_suffix(".json").write_text(
        json.dumps({"new": new.to_dict("list"), **expected})
    )
