PYTHON ?= python3
BIN := .venv/bin
# Many tests start processes, which would each compile everything without the bytecode cache.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-full test-system test-arm64 lint bench soak fuzz wheel deb clean

demo: .venv/.product
	$(BIN)/dcu demo $(ARGS)

test: .venv/.tools
	$(PYTEST) --numprocesses 4 -m "not slow and not full_size and not system" $(ARGS)

test-slow: .venv/.tools
	$(PYTEST) -m "slow and not full_size" $(ARGS)

test-full: .venv/.tools
	$(PYTEST) -m "not system" $(ARGS)

test-system: .venv/.tools
	$(PYTEST) -m system $(ARGS)

test-arm64: .venv/.tools
	$(BIN)/python -m tests.system.arm64 $(ARGS)

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.tools
	$(BIN)/python -m tests.bench $(ARGS)

soak: .venv/.tools
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: .venv/.tools
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ARGS)

wheel: .venv/.product
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

deb:
	$(PYTHON) packaging/build_deb.py $(if $(VERSION),--version '$(VERSION)')

clean:
	rm -rf .venv dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.tools: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.product
