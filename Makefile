PYTHON ?= python3

.PHONY: demo test lint bench

demo: .venv-demo/installed
	.venv-demo/bin/invopt solve instances/yoghurt.toml

test: .venv/installed
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -q -n auto --dist worksteal

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports
	.venv/bin/mypy invopt formulations

bench: .venv/installed
	for name in startup horizons hosts host_search depots dated fitting rules proofs portfolios scaling tables verdicts portfolio_verdicts; do .venv/bin/python benchmarks/$$name.py || exit; done

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable ".[dev]"
	touch $@
