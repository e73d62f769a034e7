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

# What leans on libraries other than torch. A warning that a user would see fails it, but for the
# two that torch gives about sparse tensors in cvxpylayers 1.0. scs 3.2.7 cannot reach the 1e-10
# that the test left out asks of it.
test-minimums: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q -n 2 -m "not slow" \
		-W error::UserWarning -W ignore::DeprecationWarning \
		-W "ignore:Sparse invariant checks" -W "ignore:Sparse CSR tensor" \
		-k "not admm and not completion_gradients_agree_between_back_ends" \
		torchstarm tests/cli tests/io tests/nn tests/pickles tests/sdp tests/sos tests/streaming \
		tests/symmetry tests/test_datasets.py tests/test_plot.py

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
