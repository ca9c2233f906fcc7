SHELL := bash -eu -o pipefail
.DELETE_ON_ERROR:
.SUFFIXES:
# Without bytecode, every process that a test starts spends seconds compiling numba and SciPy.
unexport PYTHONDONTWRITEBYTECODE

# `make VENV=path ...` uses an environment that already holds fourdct[test], and leaves it alone.
VENV := .venv
PYTHON ?= python3
BUILD := build

BIN = $(VENV)/bin
FOURDCT = $(BIN)/fourdct
# Runs a rule's first prerequisite as a module, so that it can import other scripts.
SCRIPT = $(BIN)/python -m $(subst /,.,$(basename $<))
INSTALLED := $(if $(filter .venv,$(VENV)),.venv/installed)
SOURCES := $(shell find fourdct -name '*.py')
SIMULATOR := $(filter fourdct/simulate/% %/simulate.py %/phantom.py %/chords.py,$(SOURCES))
DEMO := $(BUILD)/demo

.PHONY: help install test lint pytest test-thorough check-wheel fuzz commands demo clean

help:
	@echo 'make install                 put fourdct and its test tools in .venv'
	@echo 'make test                    ruff, mypy and pytest'
	@echo 'make check-wheel             build the wheel, and run it outside the checkout'
	@echo 'make fuzz                    read thousands of damaged files (SEED=1 COUNT=5000)'
	@echo 'make commands                write docs/commands.md from --help'
	@echo 'make demo                    simulate a 4D CT, clean it, and draw before and after'
	@echo 'make reproduce               every experiment, and a page beside the papers (JOBS=2)'
	@echo 'make reproduce-NAME          one of them: motion-model, gated-cbct, spiral-binning,'
	@echo '                             ungated, slice-registration or cbct-motion'
	@echo 'make benchmark               FDK and FBP beside their peers, and each job beside 0.1.0'
	@echo 'make benchmark-ct CT=FILE    the main job on simulated scans of your own CT (TRACE=FILE)'
	@echo 'make clean                   remove $(BUILD)/'

install: $(INSTALLED)

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"fourdct needs Python 3.11 or later; name one with make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --editable '.[test]'
	touch $@

test: lint pytest

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/python scripts/tools/command_reference.py --check docs/commands.md

pytest: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

test-thorough: pytest

check-wheel: $(INSTALLED)
	$(BIN)/python scripts/tools/check_wheel.py

SEED := 1
COUNT := 5000
fuzz: $(INSTALLED)
	$(BIN)/python tests/support/fuzz.py --seed $(SEED) --count $(COUNT) --keep $(BUILD)/fuzz

commands: $(INSTALLED)
	$(BIN)/python scripts/tools/command_reference.py docs/commands.md

demo: $(DEMO)/before-after.png $(DEMO)/report.html
	@echo 'The picture is $<, and the report $(DEMO)/report.html'

# With this seed, a deep breath falls between shallow ones as the scanner passes the diaphragm.
$(DEMO)/phantom: $(SIMULATOR) | $(INSTALLED)
	mkdir -p $(@D)
	$(FOURDCT) simulate --seed 10 --moments 10 -o $@/

$(DEMO)/clean: $(DEMO)/phantom $(SOURCES)
	$(FOURDCT) fit-motion-model $</sorted/ | tee $(DEMO)/motion.npz | $(FOURDCT) mc-recon - -o $@/

# The mean of the tumour's true places, as X,Y,Z.
DEMO_TUMOUR = $$(LC_ALL=C awk -F, 'NR > 1 {x += $$2; y += $$3; z += $$4; n++} \
	END {print x/n "," y/n "," z/n}' $(DEMO)/phantom/tumour.csv)
DEMO_REPORT = $(FOURDCT) report $(DEMO)/clean --before $(DEMO)/phantom/sorted --point=$(DEMO_TUMOUR)
TEMPLATES := $(wildcard fourdct/report/templates/*)

$(DEMO)/before-after.png: $(DEMO)/clean
	$(DEMO_REPORT) -o $@

$(DEMO)/report.html: $(DEMO)/clean $(TEMPLATES)
	$(DEMO_REPORT) --motion $(DEMO)/motion.npz --signal $(DEMO)/phantom/trace.csv -o $@

include scripts/benchmarks/benchmark.mk
include scripts/experiments/reproduce.mk
include scripts/experiments/own-ct.mk

clean:
	rm -rf $(BUILD)
