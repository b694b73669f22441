PYTHON ?= python3
PYTEST = env OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n auto --dist worksteal
WHEEL = $$(echo dist/*.whl)
export PYTHON PYTEST

.PHONY: demo test test-slow test-wheel test-floors dist lint bench

demo: .venv-demo/installed
	.venv-demo/bin/invopt solve instances/yoghurt.toml

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(PYTEST) -m "slow and not installed and not manual"

# First without the extra, whose own requirements could hide one that we do not declare.
test-wheel: dist
	.ci/test-installed installed "$(WHEEL)"
	.ci/test-installed manual "$(WHEEL)[dask]"

test-floors: dist
	.venv/bin/python .ci/floors.py > dist/floors.txt
	.ci/test-installed installed "$(WHEEL)" --requirement dist/floors.txt

# The sdist, and the wheel from it. An old list of sources would add its files to both.
dist: .venv/installed
	rm -rf dist *.egg-info
	.venv/bin/python -m build --quiet

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports
	.venv/bin/mypy invopt formulations

bench: .venv/installed
	for name in startup horizons hosts host_search depots dated small_stores fitting forecasts replay rules supermarket uncertain_sweep proofs portfolios scaling tables verdicts portfolio_verdicts; do .venv/bin/python benchmarks/$$name.py || exit; done

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable ".[dev]"
	touch $@
