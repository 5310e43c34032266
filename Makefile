# Every target sets up what it needs in .venv. It takes Python 3.11 or later and a C++ compiler.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
SOURCE := catalog earmark evaluation hashing isolation lookup pipelines schemas storage
COMPILE := $(BIN)/python -m compileall -q $(SOURCE)
ENGINE := lookup/engines/contrast
SURROUNDINGS = $(foreach kind,singing speech noise rooms speakers,--$(kind) "$(MATERIAL)/train/$(kind)")

.PHONY: demo test lint test-recall test-cluster test-install bench retrain constraints

demo: $(VENV)/installed
	$(BIN)/earmark demo $(if $(AUDIO),"$(AUDIO)")

test: $(VENV)/installed-dev
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal $(PYTEST_ARGS)

# mypy reads the layers through the links in earmark/, under the names that they are installed as.
lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

test-recall: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.recall

test-cluster: $(VENV)/installed-dev
	PYTHON=$(BIN)/python tests/cluster/run $(PYTEST_ARGS)

test-install: $(VENV)/installed-dev
	tests/check-install

bench: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks $(PARTS)

# The score comes last, since it is fitted to the network's odds. None of these is part of a stored hash.
retrain: $(VENV)/installed
	$(if $(MATERIAL),,$(error MATERIAL has to name the folder of recordings: see docs/development.md))
	$(INSTALL) '.[train]'
	$(BIN)/python -m training network $(SURROUNDINGS) --output $(ENGINE)/restoration/weights.npz
	$(BIN)/python -m training screening $(SURROUNDINGS) --output $(ENGINE)/restoration/screening.npz
	$(BIN)/python -m training score $(SURROUNDINGS) --music "$(MATERIAL)/tune" --output $(ENGINE)/scoring/model.json

# Pins what .venv holds. To upgrade, empty constraints.txt and delete .venv first.
constraints: $(VENV)/installed-dev
	$(BIN)/python -m pip list --format=freeze --exclude earmark --exclude pip > constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	$(COMPILE)
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	$(COMPILE)
	touch $(VENV)/installed $@
