PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet
# constraints.txt pins the versions that CI tests, which are those for Python 3.11.
PINS = $(shell $(BIN)/python -c "import sys; print('-c constraints.txt' * (sys.version_info < (3, 12)))")

OLDEST := .venv-oldest
# These use every dependency. `make test-oldest TESTS=tests` runs them all.
TESTS ?= tests/jaxcop/cli/test_commands.py tests/jaxcop/cli/test_decisions.py \
	tests/jaxcop/data tests/jaxcop/portfolio tests/jaxcop/storage tests/jaxcop/runs \
	tests/jaxcop/copulas/maximum/test_max.py::test_the_score_is_composite_and_survives_saving \
	tests/jaxcop/cli/test_batch.py::test_one_writer_at_a_time_and_a_bar_on_a_terminal

NEWER ?= python3.12
NEWEST := .venv-newest
CUDA := .venv-cuda
FOR_AN_H100 = JAX_PLATFORMS=cpu CUDA_ROOT=$$(echo $(abspath $(CUDA))/lib/*/site-packages/nvidia/cu13) \
	$(CUDA)/bin/python

.PHONY: demo docs test test-all test-oldest test-newest lint bench bench-launches

demo: .venv/demo-installed
	$(BIN)/jaxcop tour

docs: .venv/dev-installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site
	@echo "Open site/index.html"

test: lint docs
	$(BIN)/pytest -n 2 --dist loadfile

test-all: lint docs
	$(BIN)/pytest -n 2 --dist loadfile --all

test-oldest: $(OLDEST)/installed
	JAX_COMPILATION_CACHE_DIR=$(abspath $(OLDEST))/jax_cache $(OLDEST)/bin/pytest $(TESTS)

test-newest: $(NEWEST)/installed
	JAX_COMPILATION_CACHE_DIR=$(abspath $(NEWEST))/jax_cache $(NEWEST)/bin/pytest -n 2 --all \
		tests/test_end_to_end.py tests/kernels/numerics/test_lane_scan.py tests/jaxcop/core/test_cache.py \
		-k "not 300_shapes"

$(NEWEST)/installed: pyproject.toml
	$(NEWER) -m venv --clear $(NEWEST)
	$(NEWEST)/bin/python -m pip install --quiet -e . hypothesis mpmath openpyxl pytest pytest-xdist
	@touch $@

bench-launches: $(CUDA)/installed
	$(FOR_AN_H100) -m bench.launches.graphs
	$(FOR_AN_H100) -m bench.launches launches.md

$(CUDA)/installed: pyproject.toml
	$(NEWER) -m venv --clear $(CUDA)
	$(CUDA)/bin/python -m pip install --quiet -e . jax==0.11.2 jax-cuda13-plugin==0.11.2 \
		$(foreach part,cuda-nvcc cuda-runtime nvjitlink nvvm,"nvidia-$(part)==13.0.*")
	@touch $@

bench: .venv/dev-installed
	$(BIN)/python -m bench.speed.studies $(if $(DATA),--data $(DATA))
	$(BIN)/python -m bench.speed.days $(if $(DATA),--data $(DATA))
	$(BIN)/python -m bench.speed.baselines baselines.md
	$(BIN)/python -m bench.speed.commands commands.md

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c "import sys; sys.exit('jaxcop needs Python 3.11 or newer: make PYTHON=python3.11' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) $(PINS) -e ".[skfolio]"
	@touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) $(PINS) -e ".[dev]"
	@touch $@ .venv/demo-installed

$(OLDEST)/installed: pyproject.toml tests/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/oldest.py > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --only-binary :all: -c $(OLDEST)/bounds.txt -e ".[dev]"
	@touch $@
