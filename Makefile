PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

VENDOR ?= .venv-vendor
PLUGIN := $(VENDOR)/soapy/libvirtual.so
# What the virtual radios need beyond the bindings.
PACKAGES := uhd-soapysdr libsoapysdr-dev g++ iproute2
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT = $(SUDO) apt-get update --quiet && $(SUDO) apt-get install --yes --no-install-recommends $(1)
NEW_ENOUGH = $(1) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
	|| { echo 'error: $(1) is not Python 3.11 or later. $(2)' >&2; exit 1; }
# The tests already fill the cores, and idle BLAS threads spin. They start many processes, which need cached bytecode.
TEST_ENV := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

.PHONY: demo radios test-tools browser vendor-tools test test-vendor soak installs

demo: $(VENV)/.installed
	$(BIN)/testbed demo

# ROUTE=system or ROUTE=conda-forge forces the route, and EXTRAS=watch,test adds extras.
radios:
	$(PYTHON) tools/setup_radios.py $(if $(ROUTE),--route "$(ROUTE)") $(if $(EXTRAS),--extras "$(EXTRAS)")

test-tools: $(VENV)/.installed-dev

browser:
	command -v chromium >/dev/null || ($(call APT,chromium))

vendor-tools: $(PLUGIN)

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(TEST_ENV) $(BIN)/pytest --numprocesses auto --maxprocesses 4 $(PYTEST_ARGS)

installs:
	$(PYTHON) tools/installs.py

$(VENV)/.installed: pyproject.toml
	@$(call NEW_ENOUGH,$(PYTHON),Run `make radios` to fetch one. Then add PYTHON=.venv-radio/bin/python to this command.)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m testbed.warm_up
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

# The vendors' libraries broadcast to find radios, so they run where there is only loopback.
ISOLATED = SOAPY_SDR_PLUGIN_PATH="$(abspath $(dir $(PLUGIN)))" \
	unshare --map-root-user --net sh -c 'ip link set lo up && exec "$$@"' sh

test-vendor: $(PLUGIN) $(VENV)/.installed
	PLAIN_PYTHON="$(abspath $(BIN))/python" $(TEST_ENV) $(ISOLATED) \
		$(VENDOR)/bin/pytest --numprocesses 2 --vendor tests/vendor tests/contract $(PYTEST_ARGS)

soak: $(PLUGIN)
	$(ISOLATED) $(VENDOR)/bin/python tools/soak.py

$(VENDOR)/.installed: pyproject.toml
	@$(call NEW_ENOUGH,/usr/bin/python3,The virtual radios need a newer system such as Debian 12.)
	dpkg --status $(PACKAGES) >/dev/null 2>&1 || ($(call APT,$(PACKAGES)))
	$(PYTHON) tools/setup_radios.py --route system --prefix $(VENDOR) --extras test
	touch $@

$(PLUGIN): drivers/virtual_soapy/plugin.cpp $(VENDOR)/.installed
	mkdir -p $(dir $@)
	g++ -std=c++17 -O1 -Wall -Wextra -Wno-overloaded-virtual -shared -fPIC $< -o $@ -lSoapySDR
