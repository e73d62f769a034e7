PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
OLDEST := .venv-minimums

.PHONY: demo test test-slow test-minimums lint docs benchmarks experiments

$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"

# One stamp per extra, so that the demo does not wait for the development tools.
.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

.PRECIOUS: .venv/.with-%

$(OLDEST)/.installed: pyproject.toml .ci/minimums.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) .ci/minimums.py > $(OLDEST)/minimums.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/minimums.txt "$(TORCH)" --editable ".[test]"
	touch $@

demo: .venv/.with-data
	$(BIN)/torchstarm demo

test: .venv/.with-dev
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: .venv/.with-dev
	$(BIN)/pytest -q -n 2 -m slow
	TORCHSTARM_COMPILED=1 $(BIN)/pytest -q -n 2 -m "not slow" tests/sdp tests/sos tests/nn

# What leans on libraries other than torch. A warning that a user would see fails it, but for those
# that cvxpylayers 1.0 draws from torch and cvxpy 1.7 from SCS; test_install.py shows that we draw
# none. scs 3.2.7 cannot reach the 1e-10 that the completions left out ask of it.
test-minimums: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q -n 2 -m "not slow" \
		-W error::UserWarning -W ignore::DeprecationWarning \
		-W "ignore:Sparse invariant checks" -W "ignore:Sparse CSR tensor" \
		-W "ignore:Converting A to a CSC" -W "ignore:Converting P to a CSC" \
		-k "not admm and not completion_gradients_agree_between_back_ends" \
		torchstarm tests/cli tests/estimators tests/io tests/kernels tests/labels tests/nn tests/pickles \
		tests/sdp tests/sos tests/streaming tests/symmetry \
		tests/test_datasets.py tests/test_install.py tests/test_plot.py

lint: .venv/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: .venv/.with-dev
	$(BIN)/mkdocs build --strict

benchmarks: .venv/.with-bench
	$(BIN)/python -m benchmarks

experiments: .venv/.with-dev
	$(BIN)/python -m experiments
