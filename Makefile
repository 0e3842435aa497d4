PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
# The demo needs no development tools, but an environment that has them will do.
RUNNABLE := $(firstword $(wildcard $(READY)) $(VENV)/.runnable)
# TORCH=default takes pip's own choice of PyTorch, which on Linux is the CUDA build.
TORCH ?= cpu
INSTALL := $(PYTHON) tools/install.py --torch $(TORCH)

# Only the modules that are imported get compiled, on their first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint types released bench floors docs

demo: $(RUNNABLE)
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

# The manual, the API reference and the tutorials, which are run. RUN=off leaves them unrun.
RUN ?= cache
docs: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m sphinx -q -W --keep-going -c docs/site -D nb_execution_mode=$(RUN) . build/site
	echo '<meta http-equiv="refresh" content="0; url=docs/site/index.html">' > build/site/index.html
	@echo "Open build/site/index.html"

bench: $(READY)
	$(BIN)/python -m benchmarks

# The tests, with the oldest version of each library that pyproject.toml allows. Those need Python 3.11.
FLOORS ?= build/floors
TESTS ?= -n auto --dist loadgroup
floors:
	$(INSTALL) --venv $(FLOORS) --dev --floors
	OMP_NUM_THREADS=1 $(FLOORS)/bin/python -m pytest -q $(TESTS)

$(READY): pyproject.toml constraints.txt $(BIN)/python
	$(INSTALL) --venv $(VENV) --dev
	touch $@

$(VENV)/.runnable: pyproject.toml constraints.txt $(BIN)/python
	$(INSTALL) --venv $(VENV)
	touch $@

# An environment whose Python has gone is made again.
$(BIN)/python: ;
