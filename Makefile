PYTHON ?= python3
RECIPE ?= quick
BIN := .venv/bin
# Each run gets a folder of its own, so that none is overwritten.
STAMP := $(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: install demo docs test lint test-slurm test-gpu test-oldest prior benchmark reproduce

install: .venv/.installed

.venv/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch .venv/.installed .venv/.installed-docs $@

.venv/.installed-benchmark: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	touch $@

.venv/.installed-docs: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

# Any warning fails the build, and a broken link is one.
docs: .venv/.installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir outputs/doctrees docs outputs/site

demo: .venv/.installed
	$(BIN)/ppm train operator=$$($(BIN)/python -c \
		"from ppm.operators import astra_available; print('xct' if astra_available() else 'deblur')")

# A test that hangs fails. If it hangs in compiled code, which no signal reaches, its process is ended.
PYTEST := $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal \
	--timeout 300 -o faulthandler_timeout=330 -o faulthandler_exit_on_timeout=true
END_TO_END := tests/cli tests/gpu tests/training/test_lightning.py tests/test_docs.py tests/test_examples.py \
	tests/test_tutorial.py

test: .venv/.installed-dev
	$(PYTEST) $(END_TO_END:%=--ignore=%)

.PHONY: test-end-to-end
test-end-to-end: .venv/.installed-dev
	$(PYTEST) $(END_TO_END)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slurm: .venv/.installed-dev
	tests/slurm/run.sh "$(CURDIR)/$(BIN)/python"

test-gpu: .venv/.installed-dev
	$(BIN)/pytest -q -m gpu tests/gpu

test-oldest:
	tests/oldest/run.sh $(ARGS)

prior: .venv/.installed
	$(BIN)/python -m ppm.training.prior $(ARGS)

benchmark: .venv/.installed-benchmark
	benchmarks/run.sh $(ARGS)

# The paths reach the shell as variables, so that no character in them is read as syntax.
export DIV2K LODOPAB
REPRODUCE ?= outputs/reproduce-$(RECIPE)-$(STAMP)

reproduce: .venv/.installed
	@test -e "$$DIV2K" -a -e "$$LODOPAB" || { \
		echo "Usage: make reproduce DIV2K=DIV2K_valid_HR.zip LODOPAB=ground_truth_test.zip [RECIPE=paper]"; \
		echo "Both must exist, as the zip or its unpacked folder. docs/evaluation.md says where to get them."; \
		exit 1; }
	$(BIN)/ppm train operator=xct recipe=$(RECIPE) eval=lodopab eval.root="$$LODOPAB" output=$(REPRODUCE)/xct $(ARGS)
	$(BIN)/ppm train operator=deblur recipe=$(RECIPE) eval=div2k eval.root="$$DIV2K" output=$(REPRODUCE)/deblur $(ARGS)
	$(BIN)/ppm train operator=sr recipe=$(RECIPE) eval=div2k eval.root="$$DIV2K" output=$(REPRODUCE)/sr $(ARGS)
	$(BIN)/ppm report $(REPRODUCE) published=true
