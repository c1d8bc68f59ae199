"""Install the wheel, the sdist and a git URL, each into a clean environment, and run a fit."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
CHECK = """
import importlib.resources, importlib.util, sys
import samplepower as sp

assert sp.__file__.startswith(sys.prefix)
assert (importlib.resources.files("samplepower") / "py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["matplotlib", "dask"]))
assert all(len(getattr(sp.datasets, name).load_pandas().data) for name in sp.datasets.__all__)
data = sp.datasets.emissions.load_pandas().data
points = {"numerator": {"miles": 50}, "denominator": {"miles": 4}}
results = sp.RatioOfMeans.from_formula("hc ~ miles", data, **points).fit()
assert round(results.params["ratio"], 6) == 1.267816
try:
    results.plot_fit()
except ImportError as hint:
    print(results.conf_set(), "|", hint)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        build = [sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT]
        subprocess.run(build, check=True, capture_output=True)
        for j, source in enumerate([*sorted((folder / "dist").iterdir()), f"git+{ROOT.as_uri()}"]):
            venv.create(folder / str(j), with_pip=True)
            python = folder / str(j) / "bin" / "python"
            subprocess.run([python, "-m", "pip", "install", "-q", source], check=True)
            print(getattr(source, "name", "git URL"), end=": ", flush=True)
            subprocess.run([python, "-c", CHECK], check=True, cwd=folder)
