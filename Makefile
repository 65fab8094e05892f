PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test wheel lowest bench weights

demo: .venv/installed
	$(BIN)/fusion compare --out runs/demo

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2

# Builds the wheel, and runs a rollout from it, away from the checkout.
wheel: .venv/installed
	rm -rf dist
	$(BIN)/python -m build --wheel
	$(BIN)/python tests/check_wheel.py dist/*.whl

# Runs the tests with each dependency at the lower bound that pyproject.toml states. PyTorch stays
# at the version of constraints.txt.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -nE '/"torch/d; s/.*"([a-z0-9-]+)(\[\w+\])?>=([0-9.]+)"[],].*/\1==\3/p' pyproject.toml > build/lowest.txt
	grep ^torch constraints.txt >> build/lowest.txt
	build/lowest/bin/pip install --quiet -c build/lowest.txt -e ".[cluster]" openpyxl pytest pytest-xdist
	build/lowest/bin/pytest -n 2

# BESIDE=PYTHON also measures the version that is installed for that interpreter.
bench: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[bench]"
	$(BIN)/python tests/benchmarks/speed.py --beside $(BESIDE)

# Trains the shipped forecasters again, on the built-in trace.
weights: .venv/installed
	$(BIN)/fusion forecast --models pro-lnn,lstm,transformer --out runs/weights --overwrite
	cp -r runs/weights/pro-lnn fusion_envs/forecasts/weights/
	cp -r runs/weights/lstm runs/weights/transformer baselines/fusion_baselines/forecasters/weights/

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
