# Each target makes the virtual environment that it needs.
PYTHON ?= python3
OLDEST ?= python3.10
NEWEST ?= python3.13
# The matrices are small and the work runs in parallel, so BLAS threads only compete.
SERIAL = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
PYTEST = -m pytest -q -n auto
R_PEERS = r-cran-lavaan r-cran-mice r-cran-survey

.PHONY: demo test lint docs docs-output matrix check-install validate bench r-peers clean

demo: .venv-demo/ready
	.venv-demo/bin/python docs/examples/double_sampling.py build/demo

test: .venv-test/ready
	$(SERIAL) .venv-test/bin/python $(PYTEST)

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-docs/ready
	.venv-docs/bin/sphinx-build -q -W --keep-going docs build/html

docs-output: .venv-test/ready
	MPLBACKEND=Agg .venv-test/bin/python -m tests.manual $(ONLY)

matrix: .venv-oldest/ready .venv-newest/ready .venv-interop/ready
	$(SERIAL) .venv-oldest/bin/python $(PYTEST)
	$(SERIAL) .venv-newest/bin/python $(PYTEST)
	$(SERIAL) .venv-newest/bin/python $(PYTEST) --formula-engine=formulaic
	.venv-interop/bin/python -m pytest -q tests/results -k "marginaleffects or stargazer"

check-install: .venv-test/ready
	.venv-test/bin/python -m tests.installation

validate: .venv-peers/ready
	$(SERIAL) .venv-peers/bin/python -m tests.validation $(ONLY)

bench: .venv-peers/ready r-peers
	$(SERIAL) .venv-peers/bin/python -m tests.benchmarks $(ONLY)

r-peers:
	Rscript -e 'library(lavaan); library(mice); library(survey)' >/dev/null 2>&1 || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); \
		$$sudo apt-get update && $$sudo apt-get install -y --no-install-recommends $(R_PEERS); }

NEEDS_demo = -e ".[plot]"
NEEDS_test = -e ".[test,lint]"
NEEDS_docs = -e ".[docs]"
NEEDS_peers = -e ".[plot,dask]" pyarrow ppi-python svy
NEEDS_oldest = -e ".[test]" "statsmodels==0.14.*" "pandas==2.*"
NEEDS_newest = -e ".[test]"
# marginaleffects 0.6 fails on polars 2.
NEEDS_interop = -e ".[test]" marginaleffects "polars<2"
.venv-oldest/ready: PYTHON = $(OLDEST)
.venv-newest/ready: PYTHON = $(NEWEST)

.venv-%/ready: setup.cfg
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/python -m pip install -q $(NEEDS_$*)
	touch $@

clean:
	rm -rf .venv-* build dist *.egg-info
