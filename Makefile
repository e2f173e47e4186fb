PYTHON ?= python3
BIN := .venv/bin
# The tests already fill the cores, and BLAS threads would only wait on one another.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo docs test test-long

demo: .venv/.installed
	$(BIN)/lipjax sweep nonindexable --budget 0.5 --n 10,30,100,300,1000,3000,1e4,3e4,1e5,3e5,1e6 --out results/demo

# From nothing each time: Sphinx does not repeat a warning about a page that it has already read.
docs: .venv/.installed-docs
	rm -rf build/docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs/site -d build/docs/doctrees . build/docs/html
	@echo "Open build/docs/html/index.html"

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST) -m "not long"

test-long: .venv/.installed-dev
	$(PYTEST) -m long

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[docs]"
	touch $@ .venv/.installed

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ .venv/.installed
