PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest lint

demo: .venv/installed-demo
	$(BIN)/relfit demo

test: .venv/installed-test
	$(BIN)/pytest -n 2

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -n 2

lint: .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The stem names the extra to install.
.venv/installed-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --editable '.[$*]'
	touch $@

# The lowest versions that pyproject.toml allows. The tools that the tests need may not raise any of them.
OLDEST := .venv-oldest/bin
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	$(OLDEST)/pip install uv
	$(OLDEST)/uv pip compile --quiet --python $(OLDEST)/python --resolution lowest-direct --no-deps pyproject.toml \
		--extra demo --extra hub --extra parquet --extra timm --extra lightning --output-file .venv-oldest/lowest.txt
	$(OLDEST)/uv pip install --python $(OLDEST)/python --constraint .venv-oldest/lowest.txt --editable '.[test]'
	touch $@
