"""The frames and designs of tests/reference/survey_stats.R."""

from functools import cache

import numpy as np
import pandas as pd

import samplepower as sp

PEOPLE = sp.datasets.nhanes2.load_pandas().data
_ROW = np.arange(1, len(PEOPLE) + 1)
PEOPLE = PEOPLE.assign(
    y=PEOPLE.zinc,
    x=1 + _ROW % 7 + PEOPLE.highbp * (_ROW % 3),
    b=PEOPLE.highbp,
    g=PEOPLE.race.map({1: "a", 2: "b", 3: "c"}),
    h=np.where(2 + PEOPLE.highbp > _ROW % 5, "yes", "no"),
)
NHANES = sp.SurveyDesign("finalwgt", "stratid", "psuid")
REGIONS = {1: 2.4e7, 2: 3e7, 3: 3.6e7, 4: 3e7}

BODY = sp.datasets.nhanes2_brr.load_pandas().data
BODY = BODY.assign(
    y=BODY.weight,
    x=BODY.height,
    b=1 * (BODY.weight > 75),
    g=pd.cut(BODY.weight, [0, 60, 80, 300], labels=list("cba")),
    h=np.where((BODY.index + 1) % 5 < 2, "yes", "no"),
)
BRR = sp.ReplicateDesign("finalwgt", [f"brr_{j}" for j in range(1, 33)], "brr")

COUNTIES = sp.datasets.midwest.load_pandas().data
COUNTIES = COUNTIES.assign(
    y=COUNTIES.percbelowpoverty,
    x=COUNTIES.perchsd,
    b=1 * (COUNTIES.percollege > 17),
    h=np.where(COUNTIES.inmetro, "yes", "no"),
    g=pd.cut(COUNTIES.percbelowpoverty, [0, 9, 14, 100], labels=list("cba")),
    row=COUNTIES.groupby("state").cumcount(),
    in_state=COUNTIES.groupby("state").inmetro.transform("size"),
    run=lambda d: d.row // 8,
    runs=lambda d: d.groupby("state").run.transform("max") + 1,
    in_run=lambda d: d.groupby(["state", "run"]).run.transform("size"),
)
STRATIFIED = COUNTIES[COUNTIES.row % 3 == 1]
STAGED = COUNTIES[((COUNTIES.run % 2 == 0) | (COUNTIES.state == "WI")) & (COUNTIES.row % 8 < 4)]
STAGES = sp.SurveyDesign(strata="state", psu=["run", "row"], fpc=["runs", "in_run"])


@cache
def build(name):
    """The frame and the design that the R script calls ``name``."""
    if name == "brr":
        return BODY, BRR
    if "nhanes" in name:
        data, design, formula, bounds = PEOPLE, NHANES, "C(region) + x", (0.87, 1.25)
        known = {"population_totals": {"region": REGIONS, "x": 4.45 * 1.2e8}}
    else:
        data, design = STRATIFIED, sp.SurveyDesign(strata="state", fpc="in_state")
        data, design = (STAGED, STAGES) if "stages" in name else (data, design)
        formula, known, bounds = "h + percollege", {"population": COUNTIES}, (0.85, 1.1)
    if "jackknife" in name:
        design = design.to_replicates(data, "jackknife")
    if "post-stratified" in name:
        return data, design.calibrate(data, "C(region)", population_totals={"region": REGIONS})
    for method in ("linear", "raking"):
        if method in name:
            bounds = bounds if "bounded" in name else None
            design = design.calibrate(data, formula, method=method, bounds=bounds, **known)
    return data, design
