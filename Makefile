# Every target sets up what it needs in .venv. It takes Python 3.11 or later and a C++ compiler.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
SOURCE := catalog earmark evaluation hashing isolation lookup pipelines schemas storage
COMPILE := $(BIN)/python -m compileall -q $(SOURCE)
ENGINE := lookup/engines/contrast
PYTEST := $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal
QUICK_TESTS := tests/hashing/audio tests/hashing/schemes tests/catalog tests/lookup/filter \
	tests/lookup/engines/test_contrast_search.py tests/lookup/service/test_service.py \
	tests/pipelines/test_ingest.py tests/pipelines/test_manifest.py tests/pipelines/test_match.py
SURROUNDINGS = $(foreach kind,singing speech noise rooms speakers,--$(kind) "$(MATERIAL)/train/$(kind)")

.PHONY: help demo test test-quick lint hooks test-recall test-cluster test-install test-lowest bench \
	retrain constraints

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-14s %s\n", $$1, $$2 }' Makefile

demo: $(VENV)/installed ## Ingest some music and identify damaged clips; AUDIO=FOLDER uses yours
	$(BIN)/earmark demo $(if $(AUDIO),"$(AUDIO)")

test: $(VENV)/installed-dev ## Run all tests but the cluster's; PYTEST_ARGS picks some
	$(PYTEST) $(PYTEST_ARGS)

test-quick: $(VENV)/installed-dev ## Run the tests of each layer's core, in about two minutes
	$(PYTEST) $(QUICK_TESTS)

# mypy reads the layers through the links in earmark/, under the names that they are installed as.
lint: $(VENV)/installed-dev ## Check the style, the layers and the types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

hooks: $(VENV)/installed-dev ## Have Git run the quick checks before each commit
	$(BIN)/python -m pip install --quiet pre-commit
	$(BIN)/pre-commit install

test-recall: $(VENV)/installed-dev ## Check that damaged clips of real music are still found
	$(BIN)/python -m benchmarks.recall

test-cluster: $(VENV)/installed-dev ## Run the pipelines on Dask
	PYTHON=$(BIN)/python tests/cluster/run $(PYTEST_ARGS)

test-install: $(VENV)/installed-dev ## Run the demo from a wheel and from the Git URL
	tests/check-install

test-lowest: $(VENV)/installed-dev ## Test with the oldest libraries that pyproject.toml admits
	tests/check-lowest

bench: $(VENV)/installed-dev ## Run the benchmarks; PARTS picks some
	$(BIN)/python -m benchmarks $(PARTS)

# The score comes last, since it is fitted to the network's odds. None of these is part of a stored hash.
retrain: $(VENV)/installed ## Train the search's models on the recordings in MATERIAL
	$(if $(MATERIAL),,$(error MATERIAL has to name the folder of recordings: see training/README.md))
	$(INSTALL) '.[train]'
	$(BIN)/python -m training network $(SURROUNDINGS) --output $(ENGINE)/weights.npz
	$(BIN)/python -m training screening $(SURROUNDINGS) --output $(ENGINE)/screening.npz
	$(BIN)/python -m training score $(SURROUNDINGS) --music "$(MATERIAL)/tune" --output $(ENGINE)/model.json

# Pins what .venv holds. To upgrade, empty constraints.txt and delete .venv first.
constraints: $(VENV)/installed-dev ## Pin the installed versions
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
