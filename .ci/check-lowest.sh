#!/usr/bin/env bash
# Run the tests with the lowest version of each dependency that pyproject.toml allows.
# Needs Python 3.11. The environment is kept for the next run.
#
#     .ci/check-lowest.sh [arguments of pytest]      default: all tests

# shellcheck source=.ci/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
use_folder lowest
cd "$root"

step "Installing"
if [[ ! -x $work/bin/uv ]]; then
    "${PYTHON:-python3.11}" -m venv "$work"
    "$work/bin/pip" install --quiet uv
fi
"$work/bin/uv" pip compile --quiet --python "$work/bin/python" --resolution lowest-direct \
    --no-header --no-annotate --extra validator pyproject.toml >"$work/lowest.txt"
"$work/bin/uv" pip install --quiet --python "$work/bin/python" --constraint "$work/lowest.txt" \
    --editable '.[test]'

step "Testing"
PATH=$work/bin:$PATH python -m pytest "$@"
step "The lowest versions passed"
