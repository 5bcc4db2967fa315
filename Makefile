PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUITESPARSE := $(dir $(firstword $(wildcard $(addsuffix /suitesparse/cholmod.h, \
	/usr/include /usr/local/include /opt/homebrew/include))))

.PHONY: demo test lint clean

demo: $(VENV)/installed
	$(BIN)/gridmor make grid --kind dense --nodes 40000 --steps 10000 --pulses 40 -o demo-results/grid.sp
	$(BIN)/gridmor compare demo-results/grid.sp --probes-only --out demo-results

# One BLAS thread each, since the test processes already fill the cores.
test: $(VENV)/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist demo-results *.egg-info

# Debian's Python may lack ensurepip; the pip outside can then put one in.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gridmor needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || ($(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install pip)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
ifneq ($(SUITESPARSE),)
	CPPFLAGS=-I$(SUITESPARSE) $(BIN)/pip install -q 'scikit-sparse>=0.4.16,<0.5' || echo "scikit-sparse did not build. Only the benchmarks' baseline and --backend cholmod need it."
endif
	$(BIN)/python -m compileall -q reduction simulator
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install -q -e '.[dev,cluster]'
	touch $@
