PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
# These are installed only where missing. A torch in $(VENV), or one that $(PYTHON) has, is kept.
TORCH ?= torch==2.13.0
TRITON ?= triton==3.9.0; sys_platform == 'linux'
BIN = $(VENV)/bin

.PHONY: demo test bench results train-demo docs

demo: $(VENV)/.base
	$(BIN)/torchfasura simulate --users 100 --ebn0-db -12.3 --frames 100

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks --device $(DEVICE)

results: $(VENV)/.bench
	$(BIN)/python -m scripts.results
	$(BIN)/python -m scripts.tables
	$(BIN)/python -m scripts.figures

train-demo: $(VENV)/.base
	$(BIN)/python train/demo.py

docs: $(VENV)/.dev
	$(BIN)/python scripts/api_reference.py build/api
	$(BIN)/jupytext --to ipynb --update docs/tutorial.md

$(VENV)/.base: pyproject.toml
	test -d $(VENV) || $(PYTHON) -m venv $(VENV) $$($(PYTHON) -c 'import torch; print("--system-site-packages")' 2>/dev/null)
	$(BIN)/python -c 'import torch' 2>/dev/null || $(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e '.[$*]'
	$(BIN)/python -c 'import triton' 2>/dev/null || $(BIN)/pip install -q "$(TRITON)"
	$(BIN)/pip install -q --no-deps 'sionna-no-rt~=2.2' importlib-resources  # so as to keep any torch
	touch $@
