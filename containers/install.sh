#!/bin/sh
# Fill /opt/mcshore-bids, for the Dockerfile and the Apptainer definition alike.
# Run from the root of the source. There are two steps, so that Docker can cache the first:
#
#     sh containers/install.sh dependencies
#     sh containers/install.sh app {pinned,none,FOLDER,URL}
set -eu

prefix=/opt/mcshore-bids
atlases=$prefix/atlases
builder=/opt/builder
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# Source is built with the locked tools alone, and these stay out of the image.
install_wheels_of() {
    wheels=$(mktemp -d)
    "$builder/bin/pip" wheel --quiet --no-build-isolation --no-deps --wheel-dir "$wheels" "$@"
    "$builder/bin/pip" --python "$prefix/bin/python" install --quiet --no-index --no-deps \
        "$wheels"/*.whl
    rm -r "$wheels"
}

install_dependencies() {
    python3 -m venv "$builder"
    "$builder/bin/pip" install --quiet --require-hashes --requirement containers/build.lock
    python3 -m venv --without-pip "$prefix"
    install_wheels_of --require-hashes --requirement containers/requirements.lock
}

install_app() {
    install_wheels_of .
    "$builder/bin/pip" --python "$prefix/bin/python" check
    # -I ignores PYTHONPATH, PYTHONHOME and ~/.local, which Singularity brings in from the host.
    for command in mcshore-bids mcshore bids-validator-deno; do
        sed -i "1c#!$prefix/bin/python -I" "$prefix/bin/$command"
    done
    case $1 in
    none) ;;
    pinned) "$prefix/bin/mcshore" atlas install --accept-licence --atlas-dir "$atlases" ;;
    *) "$prefix/bin/mcshore" atlas install --accept-licence --atlas-dir "$atlases" --source "$1" ;;
    esac
    "$prefix/bin/python" -I containers/compile.py
    cp LICENSE "$prefix/"
    chmod -R a+rX,go-w "$prefix"
}

case ${1-} in
dependencies) install_dependencies ;;
app) install_app "$2" ;;
*) echo "usage: $0 dependencies | app ATLAS_SOURCE" >&2 && exit 2 ;;
esac
