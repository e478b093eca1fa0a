# Install first with: pip install -e ".[dev]"
PYTHON ?= python
PYTEST = $(PYTHON) -m pytest -q
SPREAD = -n auto --dist worksteal
KERNELS = $(shell find cuda_kernels benchmarks tests -name '*.cu' -o -name '*.cuh' -o -name '*.h' -o -name '*.cpp')

.PHONY: test lint format toolchain manual validate notebooks benchmark kernel-counts

test:  ## every backend, on any machine
	$(PYTEST) $(SPREAD)

lint:
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	clang-format --dry-run --Werror $(KERNELS)

format:
	$(PYTHON) -m ruff check --fix-only .
	$(PYTHON) -m ruff format .
	clang-format -i $(KERNELS)

toolchain:  ## NVRTC, Clang, NEON and AddressSanitizer; .ci/run shows what to install
	$(PYTEST) $(SPREAD) -m toolchain

manual:  ## the notebooks, the examples and the code in the manual
	$(PYTEST) $(SPREAD) -m manual

validate:  ## the figures of docs/validation.md
	$(PYTEST) -s -m slow

notebooks:  ## store fresh outputs
	$(PYTHON) -m jupyter execute --inplace notebooks/*.ipynb

benchmark:  ## the figures of docs/performance.md
	$(PYTHON) -m pip install -q -r benchmarks/requirements.txt
	$(PYTHON) benchmarks/run.py

kernel-counts:  ## registers and instructions on sm_80; needs what `toolchain` needs
	PYTHONPATH=tests $(PYTHON) benchmarks/kernel_counts.py
