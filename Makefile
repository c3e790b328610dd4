# Every target sets up .venv and compiles the samplers by itself.
PYTHON ?= python3
VENV ?= .venv
# For check-release, oldest first.
PYTHONS ?= python3.11 python3.13
BIN := $(abspath $(VENV))/bin
SOURCES := setup.py $(wildcard demest/sampler/*.pyx demest/sampler/*.px[di] demest/sampler/*.h)
# Each test process has a core of its own.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist loadfile

# Packages are compiled to bytecode as they are first imported, which is quicker than doing them all on installing.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build demo test test-slow test-checked lint benchmark dist check-release clean

build: $(VENV)/.built

# The editable install compiles nothing, so that the next rule can keep its object files and rebuild only what changes.
$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile "setuptools>=77" "Cython>=3.1" "numpy>=2.0"
	DEMEST_ONLY=none $(BIN)/python -m pip install --quiet --no-compile --no-build-isolation --editable ".[test,lint]"
	touch $@

$(VENV)/.built: $(VENV)/.installed $(SOURCES)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(VENV)/.peers: $(VENV)/.installed
	DEMEST_ONLY=none $(BIN)/python -m pip install --quiet --no-compile --no-build-isolation --editable ".[benchmark]"
	touch $@

demo: build
	$(BIN)/python vignettes/life_expectancy.py

test: build
	$(PYTEST)

test-slow: build
	$(PYTEST) -m slow

# In a copy, so that the ordinary build stays as it is.
test-checked: $(VENV)/.installed
	mkdir -p build/copy && cp -Rp dembase demest demlife tests benchmarks docs vignettes README.md setup.py pyproject.toml LICENSE build/copy
	cd build/copy && rm -f demest/sampler/*.so && DEMEST_CHECKED=1 $(BIN)/python setup.py --quiet build_ext --inplace
	cd build/copy && LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$$PWD $(PYTEST) $(TESTS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/mypy

benchmark: build $(VENV)/.peers
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py

dist: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet build
	$(BIN)/python -m build

check-release: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet build
	$(BIN)/python .ci/check_release.py $(PYTHONS)

clean:
	rm -rf build dist output $(VENV)/.built demest/sampler/*.so
