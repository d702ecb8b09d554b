# Every target sets up what it needs in .venv. It tests the wheel that the working tree builds.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGE ?= .
SOURCES := meson.build pyproject.toml $(shell find src -type f -not -name '*.pyc')
# Older OpenBLAS builds need these on some machines, but they skew timings.
TIMED := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE

BASE ?= HEAD
SEED ?= 0
RELEASE := 53bbc65
PEERS := solvephase==0.2.0 cohere-core==4.5.4

.PHONY: demo test rates lint docs gate bench headline peers priors calibration diffraction optics recovery instrument paper pictures limits fuzz native sanitize clean

demo: $(VENV)/installed
	$(BIN)/grahtp demo $(ARGS)

# The idle threads of BLAS would spin, and take the cores from the other processes.
test: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

rates: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 -m slow

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs-installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The earlier commit gets an environment of its own, with the same NumPy and SciPy.
gate: $(VENV)/installed
	commit=$$(git rev-parse --verify "$(BASE)^{commit}") && \
	$(MAKE) --no-print-directory build/gate/$$commit/installed && \
	$(TIMED) $(BIN)/python -m bench.gate build/gate/$$commit/venv/bin/python --seed $(SEED) $(ARGS)

build/gate/%/installed: | $(VENV)/installed
	mkdir -p $(@D)/source
	git archive $* | tar -x -C $(@D)/source
	$(PYTHON) -m venv $(@D)/venv
	$(@D)/venv/bin/pip install --quiet ./$(@D)/source $$($(BIN)/pip freeze | grep -E '^(numpy|scipy)==')
	touch $@

# The speed claim: each case in turn with the last release.
headline: $(VENV)/installed build/gate/$(RELEASE)/installed
	$(TIMED) $(BIN)/python -m bench.headline build/gate/$(RELEASE)/venv/bin/python $(ARGS)

bench: $(VENV)/installed $(if $(ARGS),,headline)
	$(TIMED) $(BIN)/python -m bench.speed $(ARGS)
	$(TIMED) $(BIN)/python -m bench.beams
	$(TIMED) $(BIN)/python -m pytest bench

peers: build/peers/installed
	$(TIMED) build/peers/bin/python -m bench.peers $(ARGS)

build/peers/installed: $(SOURCES)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(PEERS) .
	touch $@

priors: $(VENV)/installed
	$(TIMED) $(BIN)/python -m bench.dense
	$(TIMED) $(BIN)/python -m bench.images

calibration: $(VENV)/installed
	$(TIMED) $(BIN)/python -m bench.transmission

diffraction: $(VENV)/installed
	$(TIMED) $(BIN)/python -m bench.fourier
	$(TIMED) $(BIN)/python -m bench.objects
	$(TIMED) $(BIN)/python -m bench.crystals

optics: $(VENV)/installed
	for study in holograms wavefronts strained; do \
		OPENBLAS_NUM_THREADS=1 $(TIMED) $(BIN)/python -m bench.$$study || exit; done

recovery: $(VENV)/installed
	$(BIN)/python -m bench.recovery
	$(BIN)/python -m bench.readings
	$(BIN)/python -m bench.verdict

instrument: $(VENV)/installed
	for study in terms summed other_instruments model_errors measured; do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench.$$study || exit; done

paper: $(VENV)/installed
	$(TIMED) $(BIN)/python -m bench.paper $(ARGS)

limits: $(VENV)/installed
	$(TIMED) $(BIN)/python -m bench.limits $(ARGS)

pictures: $(VENV)/installed
	$(BIN)/python -m bench.pages

fuzz: $(VENV)/installed
	$(BIN)/pip install --quiet atheris
	$(BIN)/python tests/fuzz.py build/fuzz -max_total_time=300 $(ARGS)

# Distributions and clusters build with -march, which also reaches the portable loops.
native: native-x86-64-v3 native-native

native-%: $(VENV)/installed
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/$@ . -Csetup-args=-Dcpp_args=-march=$*
	PYTHONPATH=build/$@ OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 \
		tests/kernels/test_kernels.py tests/kernels/test_rounded_matrices.py tests/kernels/test_stacks.py

.PHONY: clang standard aarch64 mingw

clang: $(VENV)/installed
	CXX=clang++ $(BIN)/pip install --quiet --no-deps --upgrade --target build/$@ .
	PYTHONPATH=build/$@ OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(or $(ARGS),tests/kernels)

# The scalar loops that MSVC gets, with extensions of the language forbidden.
standard: $(VENV)/installed
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/$@ . \
		-Csetup-args=-Dvectors=disabled -Csetup-args=-Dcpp_args=-pedantic-errors
	PYTHONPATH=build/$@ OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(or $(ARGS),tests/kernels) \
		--ignore tests/kernels/test_dispatch.py

aarch64 mingw: $(VENV)/installed
	$(BIN)/pip install --quiet meson ninja
	PATH="$(abspath $(BIN)):$$PATH" tools/cross.sh $@ $(ARGS)

# Python itself is not instrumented, so the run-time libraries must be loaded first.
sanitize: $(VENV)/installed
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/sanitized . \
		-Csetup-args=-Db_sanitize=address,undefined -Csetup-args=-Db_lundef=false \
		-Csetup-args=-Dbuildtype=debugoptimized
	PYTHONPATH=build/sanitized ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=halt_on_error=1 \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest --capture=sys --timeout 3000 --numprocesses auto --maxprocesses 4

clean:
	rm -rf $(VENV) build dist demo.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/pip uninstall --quiet --yes grahtp 2>/dev/null
	$(BIN)/pip install --quiet "$(PACKAGE)[test]" ruff mypy
	touch $@

# grahtp is already installed, so this only adds the tools of its `docs` extra.
$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/pip install --quiet "grahtp[docs]"
	touch $@
