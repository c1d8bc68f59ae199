import re
import runpy
import sys

import pytest

from tests.manual import PAGES, ROOT, rerun


def words(text, read=float):
    number = re.compile(r"-?\d[\d,]*\.?\d*%?")
    return [
        read(float(w.strip("%").replace(",", ""))) if number.fullmatch(w) else w
        for w in text.split()
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_shows_what_its_code_prints(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # SciPy's optimisers differ between versions by enough to move a respondent or two in a design.
    shown = words(page.read_text(encoding="utf-8"), lambda number: pytest.approx(number, rel=0.03))
    assert words(rerun(page)) == shown


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("double_sampling", "Optimal Double Sampling Design"),
        ("smoking_prevalence", "N = 100, b1: the auxiliary pays from a relative risk of 1.7"),
    ],
)
def test_examples(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
    assert list(tmp_path.glob("*.png"))
