# Each target makes the environment that it needs. PYTHON picks the interpreter, ARGS goes to pytest or the benchmarks.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-deep test-samplers lint bench bench-peers docs

demo: $(VENV)/.test
	$(BIN)/python examples/demo.py

# The tests run side by side, so each gets one thread.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal -m "not slow" $(ARGS)

test-deep: $(VENV)/.test
	HYPOTHESIS_PROFILE=deep OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal $(ARGS)

# The other targets skip these tests unless JAX and PyMC happen to be installed. Here the imports must succeed.
test-samplers: $(VENV)/.test $(VENV)/.samplers
	$(BIN)/python -c "import numpyro, pymc"
	PYTENSOR_FLAGS=mode=FAST_COMPILE,cxx= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q \
		-k samplers tests/estimators/test_samplers.py tests/test_docs.py $(ARGS)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ARGS)

bench-peers: $(VENV)/.peers
	@command -v micromamba >/dev/null || { echo "The R peers need micromamba, which is not on the PATH."; exit 1; }
	micromamba create --yes --prefix "$(CURDIR)/.peers" --channel conda-forge r-lme4 r-fixest r-plm r-nlme r-mmrm

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(VENV)/.ecops: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable ".[testing,plot,dask]"
	touch $@

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: $(VENV)/.ecops
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
