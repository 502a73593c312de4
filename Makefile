PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
# The development set-up is pinned. For CUDA, install your own build of torch into $(VENV) first.
TORCH ?= torch==2.13.0
BIN = $(VENV)/bin

.PHONY: demo test bench train-demo docs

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

train-demo: $(VENV)/.base
	$(BIN)/python train/demo.py

docs: $(VENV)/.dev
	$(BIN)/python scripts/api_reference.py build/api
	$(BIN)/jupytext --to ipynb --update docs/tutorial.md

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e '.[$*]'
	touch $@
