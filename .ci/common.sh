# shellcheck shell=bash
# What the check-*.sh scripts share.
set -euo pipefail

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")

step() { printf '\n== %s (%d s)\n' "$*" "$SECONDS"; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

require() {
    for program; do
        command -v "$program" >/dev/null || fail "$program is not installed"
    done
}

# use_folder NAME: set $work to a folder for this check, under $CHECK_DIR.
use_folder() {
    work=$(realpath --canonicalize-missing "${CHECK_DIR:-$root/build}/$1")
    mkdir -p "$work"
}

# make_base FOLDER: a small Debian with Python, in place of the image that a registry would give.
make_base() {
    [[ ! -d $1 ]] || return 0
    step "Making a base with debootstrap"
    require debootstrap
    rm -rf --one-file-system "$1.partial"
    debootstrap --variant=minbase --include=python3,python3-venv bookworm "$1.partial" >"$1.log"
    rm -f "$1".partial/var/cache/apt/archives/*.deb
    mv "$1.partial" "$1"
}

# download_locked_packages FOLDER
download_locked_packages() {
    local lock
    step "Downloading the locked packages"
    for lock in "$root"/containers/*.lock; do
        "${PYTHON:-python3.11}" -m pip download --quiet --no-deps --require-hashes \
            --requirement "$lock" --dest "$1"
    done
}

# expect_results OUTPUT_DIR LABEL...: each subject has maps, a report and rows in the group table.
expect_results() {
    local out=$1 label
    shift
    [[ -s $out/group.html ]] || fail "$out has no group report"
    for label; do
        [[ -s $out/sub-$label.html ]] || fail "sub-$label has no report"
        compgen -G "$out/sub-$label/dwi/*_param-fwf_dwimap.nii.gz" >/dev/null ||
            fail "sub-$label has no free-water map"
        grep -qw "sub-$label" "$out/group/group_desc-rois_stats.tsv" ||
            fail "sub-$label is not in the group table"
    done
}

# expect_complete_image OUTPUT_DIR: a run in the image found the atlas and the validator, and
# corrected the distortion.
expect_complete_image() {
    compgen -G "$1/sub-*/dwi/*_fieldmap.nii.gz" >/dev/null || fail "no field was estimated"
    grep -qw GCC "$1/group/group_desc-rois_stats.tsv" || fail "the JHU atlas was not used"
    if grep -r --include '*_record.json' -e 'validator is not installed' -e 'validator failed' "$1"; then
        fail "the BIDS validator did not run"
    fi
}
