# Each target does its own set-up. Choose the Python (3.11 or later) with: make PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The install holds copies of the manifest and the samples, so a change in them reinstalls.
INSTALLED := $(VENV)/.installed
# Qt draws nothing on its offscreen platform, so on Linux the tests get a screen of their own.
SCREEN = $$(command -v xvfb-run >/dev/null && echo xvfb-run -a -s '"-screen 0 1920x1200x24"')
# Compiling every installed module takes a minute, so those that are used compile on first use.
CHECKS ?= lint docs
CHOSEN ?= -m '"not slow"'
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-quick test-oldest test-newest coverage docs lint setup packages pictures benchmarks

demo: $(INSTALLED)
	@sh .ci/system-packages --window
	$(BIN)/napari-mrsi demo

# The steps before pytest run side by side, so that no core waits. Each core is busy, so further
# threads for linear algebra and OpenGL would only compete with each other.
test: export OPENBLAS_NUM_THREADS = 1
test: export LP_NUM_THREADS = 0
test:
	$(MAKE) -j2 setup
	$(MAKE) -j2 compile-quest $(CHECKS) $(addprefix compile-,cfit frequency simplex varpro)
	eval $(SCREEN) $(BIN)/pytest -n 2 --dist loadgroup $(CHOSEN) $(TESTS)

test-all:
	$(MAKE) test CHOSEN=

# The two files that are left out would compile three more fitters.
test-quick: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/pytest -q -n 2 --dist loadfile $(addprefix tests/,model processing simulation quantitation test_surface.py) \
	    $(addprefix --ignore tests/quantitation/,test_auto_prior.py test_concentrations.py)

# Every dependency at its lower bound, in an environment of its own. Old packages use much that
# their own, newer dependencies have deprecated.
test-oldest:
	mkdir -p build
	sed -nE '/^dependencies/,/^docs/ s/.*"([A-Za-z0-9-]+)(\[.*\])?>=([0-9.]+)".*/\1==\3/p' pyproject.toml > build/oldest.txt
	echo 'pandas==2.2.2' >> build/oldest.txt
	$(MAKE) test VENV=.venv-oldest PINS="-c build/oldest.txt" CHECKS= TESTS="-W ignore::DeprecationWarning $(TESTS)"

# The viewer on napari's latest release or pre-release, in an environment of its own. A bound that
# names a pre-release lets pip take one of napari alone, and each run looks for a later one.
test-newest:
	rm -f .venv-newest/.installed
	$(MAKE) test VENV=.venv-newest PINS="--upgrade 'napari>=0.dev0'" CHECKS= TESTS="tests/viewer $(TESTS)"

# Coverage does not see into numba's compiled loops.
coverage:
	$(MAKE) test CHECKS= TESTS="--cov --cov-report=term:skip-covered $(TESTS)"

docs: $(INSTALLED)
	$(BIN)/sphinx-build -q -W -E -c docs -d build/doctrees . site
	@echo "The manual is in site/index.html"

pictures: setup
	eval $(subst 1920x1200,1366x768,$(SCREEN)) $(BIN)/python docs/make_pictures.py

benchmarks: setup
	eval $(SCREEN) $(BIN)/python -m benchmarks.speed

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports

# Without this step, each of pytest's two workers would compile every fitter. AMARES is compiled
# with any of them, because the survey uses it.
compile-%: $(INSTALLED)
	$(BIN)/python -m napari_mrsi.viewer.work.warm_up $* heart

setup: $(INSTALLED) packages

packages: | $(BIN)/pip
	@sh .ci/system-packages --tests

$(INSTALLED): pyproject.toml napari.yaml $(shell find sample_data) | $(BIN)/pip
	sh .ci/install $(BIN)/python $(PINS)
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	    "napari-mrsi needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh .ci/system-packages --venv
	$(PYTHON) -m venv $(VENV)
