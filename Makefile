PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# Only the modules that are imported get compiled, on their first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint types released bench

demo: $(READY)
	$(BIN)/voxelzoo demo --overwrite

# The tests are small, so a process per core beats a thread per core.
test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package-dir table, so it reads a tree of links laid out as installed.
types: $(READY)
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && mkdir "$$tree/voxelzoo" && \
	ln -s "$(CURDIR)"/toolkit/* "$(CURDIR)"/models "$(CURDIR)"/guides "$(CURDIR)"/inference "$$tree/voxelzoo" && \
	MYPYPATH="$$tree" $(BIN)/mypy -p voxelzoo

# Programs and saved fits of earlier releases, where a copy of them is at hand.
RELEASED ?= ../shared/released
released: $(READY)
	if test -f $(RELEASED)/check.py; then $(BIN)/python $(RELEASED)/check.py; fi

bench: $(READY)
	$(BIN)/python -m benchmarks

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt torch
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
