#!/usr/bin/env bash
# Install the last commit in three ways, each in a fresh environment, and run the demo in each.
#
#     .ci/check-package.sh [wheel] [git] [make]      default: all three
#
# WHEEL_PYTHON, GIT_PYTHON and MAKE_PYTHON choose the interpreters (default: python3).

# shellcheck source=.ci/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
# Outside the checkout, so that nothing is found there by accident.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet "$root" "$work/clone"
cd "$work"

# run_demo NAME OUT COMMAND...: with empty caches, as on a first run.
run_demo() {
    local TIMEFORMAT="$1: the demo took %0R s (processor: %0U s user, %0S s system)" caches
    caches=$(mktemp -d -p "$work")
    time TMPDIR=$caches "${@:3}"
    expect_results "$2/derivatives" 01 02
}

check_wheel() {
    "${WHEEL_PYTHON:-python3}" -m venv builder
    builder/bin/pip install --quiet build
    builder/bin/python -m build --outdir dist clone >/dev/null
    "${WHEEL_PYTHON:-python3}" -m venv wheel
    wheel/bin/pip install --quiet dist/*.whl
    run_demo "wheel, $(wheel/bin/python --version)" wheel-demo wheel/bin/mcshore demo wheel-demo
    TIMEFORMAT='mcshore-bids --help took %R s (processor: %U s user, %S s system)'
    time wheel/bin/mcshore-bids --help >/dev/null
}

check_git() {
    "${GIT_PYTHON:-python3}" -m venv git
    # The pip of Python 3.11 refuses a URL without a host.
    git/bin/pip install --quiet "mcshore-bids[validator] @ git+file://localhost$work/clone"
    run_demo "git URL, $(git/bin/python --version)" git-demo git/bin/mcshore demo git-demo
}

check_make() {
    make --directory clone install PYTHON="${MAKE_PYTHON:-python3}"
    run_demo "make, $(clone/.venv/bin/python --version)" clone/demo make --directory clone demo
}

(($#)) || set -- wheel git make
for way; do
    declare -F "check_$way" >/dev/null || fail "usage: $0 [wheel] [git] [make]"
    step "Installing by $way"
    "check_$way"
done
step "The package passed"
