PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install

SOURCES := $(shell find streamdask -name '*.py' -o -name '*.toml' -o -name '*.html')
RUN_NOTEBOOKS := $(addprefix build/,$(wildcard notebooks/*.ipynb))

# A third process fills two cores while another waits for a server. BLAS's own threads would only spin.
PROCESSES ?= 3
PYTEST = OMP_NUM_THREADS=1 $(1)/pytest --numprocesses $(PROCESSES) --dist loadgroup --no-loadscope-reorder
# glibc would hand each large array back to the system, and a virtual machine is slow to map it again.
export GLIBC_TUNABLES ?= glibc.malloc.arena_max=1:glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=1073741824:glibc.malloc.hugetlb=1
QUICK := $(shell grep -v '^\#' tests/quick.txt)

# The newest Python for which every dependency has a wheel: h5py has none for 3.15.
NEWEST ?= 3.14
# From conda-forge, unless you name one that you have.
NEWEST_PYTHON ?= build/python-$(NEWEST)/bin/python
UV := build/uv/bin/uv
export UV_PYTHON_DOWNLOADS := never

.PRECIOUS: build/python-%/bin/python
.PHONY: demo test quick test-lowest test-newest lint notebooks-run docs benchmarks

.venv/.product: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --quiet --editable .
	touch $@

.venv/.dev: .venv/.product
	$(INSTALL) --quiet --editable '.[dev]'
	touch $@

# Only the fixed Galaxy's results use the grid, and so dense a field withdraws them. So a small one will do.
demo: .venv/.product
	$(BIN)/streamdask run m68 --selection full --realisations 100 --out demo

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(call PYTEST,$(BIN))

quick: .venv/.dev
	$(call PYTEST,$(BIN)) $(QUICK)

test-lowest test-newest: test-%: build/%/.installed
	STREAMDASK_CACHE=$(CURDIR)/build/$*/cache $(call PYTEST,build/$*/bin) $(QUICK)

build/lowest/.installed: pyproject.toml $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(@D)
	$(UV) pip install --quiet --python $(@D) --resolution lowest-direct --editable '.[test]'
	touch $@

build/newest/.installed: pyproject.toml $(UV) $(filter build/%,$(NEWEST_PYTHON))
	$(UV) venv --quiet --clear --python $(NEWEST_PYTHON) $(@D)
	$(UV) pip install --quiet --python $(@D) --editable '.[test]'
	touch $@

build/python-%/bin/python:
	micromamba create --yes --quiet --prefix $(CURDIR)/build/python-$* --override-channels --channel conda-forge python=$*
	touch $@

# pip cannot choose the lowest versions.
$(UV):
	$(PYTHON) -m venv build/uv
	build/uv/bin/pip install --quiet uv

notebooks-run: $(RUN_NOTEBOOKS)

docs: .venv/.dev notebooks-run
	$(BIN)/python scripts/build_site.py

# A notebook's test leaves its outputs here, so after `make test` no notebook runs again.
build/notebooks/%.ipynb: notebooks/%.ipynb $(SOURCES) | .venv/.dev
	$(BIN)/pytest --quiet tests/test_notebooks.py -k test_notebook_$(firstword $(subst _, ,$*))_

benchmarks: .venv/.dev
	$(INSTALL) --quiet --editable '.[benchmarks]'
	for script in benchmarks/bench_*.py; do $(BIN)/python $$script || exit 1; done
