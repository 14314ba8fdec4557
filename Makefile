PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-slow test-kafka lint lint-deploy lock clean

demo: $(READY)
	@exec $(BIN)/streamrul demo $(ARGS)

WITHOUT_JAVA := $(BIN)/pytest -q -n auto --maxprocesses 4 -rfEs --skip-kafka

# It compiles first, or the workers would wait for each other's kernels.
test: $(READY)
	$(BIN)/streamrul compile
	$(WITHOUT_JAVA) --dist loadfile -m 'not slow' $(ARGS)

test-slow: $(READY)
	$(WITHOUT_JAVA) -m slow $(ARGS)

# Needs Java 17 and Maven. These tests mostly wait for time-outs, so two run at a time.
ON_KAFKA := $(BIN)/pytest -q -n 2 --dist loadfile -rfEs -m kafka
test-kafka: $(READY)
	$(ON_KAFKA) --kafka newest $(ARGS)
	$(ON_KAFKA) --kafka oldest tests/daemon --ignore tests/daemon/test_faults.py $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Needs promtool. The linters are large, so only this target installs them.
lint-deploy: $(READY)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint requirements.lock --editable '.[lint-deploy]'
	deploy/lint

lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.lock

clean:
	rm -rf .venv .venv-* build dist *.egg-info
	find . -name __pycache__ -prune -exec rm -rf {} +

$(READY): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamrul needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint requirements.lock --editable '.[dev,broker]'
	touch $@
