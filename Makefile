# Every target sets up .venv itself, and needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test validate lint check-install bench figures figures-quick

demo: .venv/has-runtime
	mkdir -p results
	$(BIN)/dkrun simulate configs/soft_core.yaml -o results/demo.h5 --force
	$(BIN)/dkrun plot results/demo.h5 -o results/demo.png

test: .venv/has-test
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal

validate: .venv/has-test
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal -m validate

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache pyproject.toml .ci/import-cycles.toml

check-install: $(BIN)/pip
	$(BIN)/python -m scripts.check_install

bench: .venv/has-bench
	$(BIN)/python -m scripts.bench

figures: .venv/has-runtime
	$(BIN)/python -m scripts.figures

figures-quick: .venv/has-runtime
	$(BIN)/python -m scripts.figures --quick

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dkrun needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# .venv/has-EXTRA records that the package is installed with that extra of pyproject.toml.
.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(if $(filter runtime,$*),,[$*])'
	@touch $@
