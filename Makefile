PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LOWEST ?= .venv-lowest

.PHONY: install demo test test-studies test-lowest lint docs check-wheel check-released

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/mbpp demo --out runs/demo --overwrite

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist worksteal -m "not study"

test-studies: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist worksteal -m study

$(LOWEST)/.installed: pyproject.toml constraints.txt .ci/lowest-pins
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest-pins > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint constraints.txt --constraint $(LOWEST)/pins.txt --editable ".[dev]"
	touch $@

test-lowest: $(LOWEST)/.installed
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q $(or $(TESTS),--numprocesses 2 --dist worksteal)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs

check-wheel: $(READY)
	.ci/check-wheel

check-released: $(READY)
	$(BIN)/python "$${MBPP_SHARED:?Set MBPP_SHARED to the folder that holds tools/}/tools/check_released.py"
