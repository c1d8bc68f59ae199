# Each target makes the virtual environment that it needs.
PYTHON ?= python3
# The matrices are small and the work runs in parallel, so BLAS threads only compete.
SERIAL = OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test lint validate bench clean

demo: .venv-demo/ready
	.venv-demo/bin/python docs/examples/double_sampling.py build/demo

test: .venv/ready
	$(SERIAL) .venv/bin/python -m pytest -q -n auto

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

validate: .venv/ready
	$(SERIAL) .venv/bin/python -m tests.validation $(ONLY)

bench: .venv/ready
	.venv/bin/python -m tests.benchmarks $(ONLY)

.venv-demo/ready: setup.cfg
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install -q -e ".[plot]"
	touch $@

.venv/ready: setup.cfg
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e ".[test,lint]"
	touch $@

clean:
	rm -rf .venv .venv-* build dist *.egg-info
