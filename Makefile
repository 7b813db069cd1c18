# Needs Python 3.11 or newer. Each target installs what it uses into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: help install demo test lint clean
.DELETE_ON_ERROR:

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 12

install: $(VENV)/.with-validator ## Install the commands into .venv/bin

demo: $(VENV)/.with-validator ## Simulate a small study into demo/ and run both levels
	"$(BIN)/mcshore" demo demo

test: $(VENV)/.with-dev ## Run the tests
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.with-dev ## Check style, formatting and types
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

clean: ## Remove the environment, the demo and what was built
	rm -rf "$(VENV)" demo build dist

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed. Name one, as in: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv "$(VENV)"
	touch "$@"

# The stem names an extra of pyproject.toml.
$(VENV)/.with-%: pyproject.toml | $(VENV)/.created
	"$(BIN)/python" -m pip install --quiet --editable ".[$*]"
	touch "$@"
