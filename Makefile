# Needs Python 3.11 or newer. Each target installs what it uses into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
TOOLS := $(abspath $(VENV))/tools
LOCK := --python-version 3.11 --python-platform linux --generate-hashes --no-header --no-annotate

.PHONY: help install demo test lint lint-packaging lock descriptor clean
.DELETE_ON_ERROR:

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 18

install: $(VENV)/.with-validator ## Install the commands into .venv/bin

demo: $(VENV)/.with-validator ## Simulate a small study into demo/ and run both levels
	"$(BIN)/mcshore" demo demo

test: $(VENV)/.with-dev ## Run the tests
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.with-dev ## Check style, formatting and types
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

lint-packaging: $(TOOLS)/.installed ## Check the Dockerfile, scripts, GitHub workflows and citation
	"$(TOOLS)/bin/hadolint" Dockerfile
	"$(TOOLS)/bin/shellcheck" --external-sources .ci/run .ci/*.sh containers/*.sh workflows/*.sh
	PATH="$(TOOLS)/bin:$$PATH" actionlint .github/workflows/*.yml
	"$(TOOLS)/bin/cffconvert" --validate

lock: $(TOOLS)/.installed ## Pin the image's packages; UPGRADE=1 moves them to the newest
	"$(TOOLS)/bin/uv" pip compile --quiet $(LOCK) $(if $(UPGRADE),--upgrade) \
		--extra validator pyproject.toml --output-file containers/requirements.lock
	printf 'hatchling\nsetuptools\n' | "$(TOOLS)/bin/uv" pip compile --quiet $(LOCK) \
		$(if $(UPGRADE),--upgrade) - --output-file containers/build.lock

descriptor: $(VENV)/.with-validator ## Write the Boutiques descriptor from the parser
	"$(BIN)/python" containers/descriptor.py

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

# Kept apart, because cffconvert needs an older jsonschema than the tests do.
$(TOOLS)/.installed: .ci/tools.txt | $(VENV)/.created
	$(PYTHON) -m venv "$(TOOLS)"
	"$(TOOLS)/bin/python" -m pip install --quiet --requirement .ci/tools.txt
	touch "$@"
