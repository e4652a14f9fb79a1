PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' pyproject.toml)
HOST_C := $(shell find c_kernel runtime/native -name '*.[ch]')
ALL_C := $(shell find benchmarks c_kernel examples hil runtime tests -name '*.[ch]' ! -path '*/fixtures/*')
CPPCHECK := cppcheck --std=c99 --enable=warning,style,performance,portability --inline-suppr \
	--error-exitcode=1 --quiet

# The matrices are small, so threads in the linear algebra only get in the way.
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-lowest test-wine esphome lint bench released-kernel clean

demo: $(VENV)/installed
	$(BIN)/todkit demo -o build/demo

test: $(VENV)/developing
	$(BIN)/pytest -n auto --dist loadfile

# The same tests on the oldest release that pyproject.toml allows of each dependency.
# It needs Python 3.11, for which those releases have wheels. TESTS narrows the run.
TESTS ?= -n auto --dist loadfile
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+"' pyproject.toml \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/constraints.txt --editable '.[test]'
	build/lowest/bin/pytest $(TESTS)

# The demo, and the tests that need no emulator or Linux tool, on a Windows Python under wine.
test-wine: $(VENV)/developing
	PYTHON=$(BIN)/python .ci/wine

# For the test of the exported component. ESPHome pins its dependencies, so it lives apart.
esphome: build/esphome/bin/esphome
build/esphome/bin/esphome:
	$(PYTHON) -m venv build/esphome
	build/esphome/bin/pip install --quiet esphome==2026.6.5

# cppcheck reaches the kernel through generated headers, in tests/c_kernel/test_kernel_lint.py.
# mypy does not follow setuptools' package-dir, so it gets the installed layout as symlinks.
lint: $(VENV)/developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typing && mkdir -p build/typing/todkit
	ln -s $(abspath $(wildcard todkit/*) c_kernel runtime certifier hil) build/typing/todkit
	cd build/typing && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p todkit
	clang-format --dry-run --Werror $(ALL_C)
	$(CPPCHECK) -i hil/boards/firmware/program hil/boards/firmware hil/footprint/probes/avr_core.c \
		hil/can/model/on_simavr.c

bench: $(VENV)/developing
	$(BIN)/python benchmarks/footprint.py
	$(BIN)/python benchmarks/link_cost.py
	$(BIN)/python benchmarks/two_boards.py
	$(BIN)/python benchmarks/can/footprint.py
	$(BIN)/python benchmarks/harness/exported_loops.py
	$(BIN)/python benchmarks/monte_carlo.py
	$(BIN)/python benchmarks/certify_speed.py
	$(BIN)/python benchmarks/scale.py

# Before a release: record its version, and its kernel, which `verify` then goes on accepting.
released-kernel: $(VENV)/installed
	@if grep -qxF $(VERSION) .ci/released-versions; then \
		echo "$(VERSION) has been released: raise the version in pyproject.toml"; exit 1; fi
	$(BIN)/python -c 'from todkit.certifier.verify import record_kernel; record_kernel()'
	echo $(VERSION) >> .ci/released-versions

$(VENV)/installed: pyproject.toml runtime/native/build.py $(HOST_C)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/developing: pyproject.toml runtime/native/build.py $(HOST_C)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $(VENV)/installed $@

clean:
	rm -rf build $(VENV) *.egg-info runtime/_native.*
