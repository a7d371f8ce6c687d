PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest

.PHONY: demo test test-oldest test-newest lint docs bench calibrate clean

demo: $(VENV)/.base
	$(BIN)/treecorr-xr demo --plot demo.png

# Without R the other tests still run, and the count of skipped ones ends pytest's output.
test: $(VENV)/.compiled
	if .ci/install-r; then $(BIN)/python -m pip install --quiet --editable '.[r]'; fi
	-.ci/install-chromium
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -n auto --dist loadfile --no-loadscope-reorder

# Each ">=" of pyproject.toml becomes "==". TESTS narrows the run, as in TESTS=tests/io/store.
test-oldest: $(OLDEST)/.test
	if .ci/install-r; then \
		$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/floors.txt --editable '.[r]'; \
	fi
	-.ci/install-chromium
	PATH="$(abspath $(OLDEST))/bin:$$PATH" NUMBA_CACHE_DIR="$(abspath $(OLDEST))/kernels" \
		$(OLDEST)/bin/python -m pytest $(TESTS)

# The core tests on the newest versions that the base install resolves to, with deprecations as errors.
test-newest:
	PYTHON=$(PYTHON) .ci/newest $(NEWEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	if .ci/install-r --check; then Rscript tests/r_bridge/lint.R; fi

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.dev
	if .ci/install-r; then $(BIN)/python -m pip install --quiet --editable '.[r]'; fi
	$(BIN)/python benchmarks/run.py speed

calibrate: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py calibrate

clean:
	rm -rf $(VENV) $(OLDEST) $(NEWEST) demo.png site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.base

# Otherwise each of pytest's workers would compile the same kernels.
$(VENV)/.compiled: $(VENV)/.dev
	$(BIN)/python -m r_bridge._compile
	touch $@

$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -oE '"[a-z][][a-z0-9-]*>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' \
		| grep -v hatchling > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/floors.txt --editable '.[docs,test]'
	touch $@
