#!/usr/bin/env bash
# As the user nobody and without a network, build the Apptainer definition into a SIF file, and run
# both levels in it with a read-only input and home. Start it as root, which debootstrap needs.
# Needs Apptainer 1.4, debootstrap and Python 3.11. That user must be able to read Apptainer, this
# checkout, the atlases and $CHECK_DIR.
#
#     CHECK_DIR=/var/tmp/checks .ci/check-apptainer.sh ATLAS_FOLDER
#
# ATLAS_FOLDER is one that `mcshore atlas install` filled. A base with the locked packages is kept
# until they change. The image stays in $CHECK_DIR/apptainer, for `benchmarks.job --image`.

# shellcheck source=.ci/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
[[ -d ${1-} ]] || fail "usage: $0 ATLAS_FOLDER"
atlases=$(realpath "$1")
require apptainer setpriv unshare
use_folder apptainer

wheels=$(dirname "$work")/wheels kept=$work/kept image=$work/mcshore-bids.sif
digest=$(cat "$root"/containers/{*.lock,install.sh} | sha256sum)
packages=$kept/packages-${digest::12}

# as_nobody [VARIABLE=VALUE...] COMMAND...
as_nobody() {
    unshare --net setpriv --reuid nobody --regid nogroup --clear-groups \
        env --ignore-environment "PATH=$PATH" "HOME=$work/builder" "APPTAINER_TMPDIR=$work/tmp" "$@"
}
for path in "$root" "$atlases" "$work"; do
    as_nobody test -x "$path" || fail "the user nobody cannot reach $path"
done

# build TARGET BASE SED_SCRIPT OPTION...: the definition, edited so, on a local base.
build() {
    sed -e 's/^Bootstrap: .*/Bootstrap: localimage/' -e "s|^From: .*|From: $2|" -e "$3" \
        "$root/workflows/apptainer.def" >"$work/apptainer.def"
    (cd "$root" && as_nobody apptainer --quiet build --bind "$wheels:/wheels:ro,$atlases:/atlases:ro" \
        "${@:4}" "$1" "$work/apptainer.def")
}

rm -rf --one-file-system "$image" "${work:?}"/{builder,home,data,out,sandbox,tmp}
install -d -o nobody "$work" "$kept" "$work"/{builder,data,out,tmp}
if [[ ! -d $packages ]]; then
    make_base "$kept/base"
    download_locked_packages "$wheels"
    step "Installing the locked packages"
    rm -rf --one-file-system "$kept"/packages-* "$kept"/base/dev/*
    mkdir -p "$kept"/base/{wheels,atlases}
    chown --recursive --no-dereference nobody:nogroup "$kept/base"
    # The first of the definition's two steps, which Docker would keep as a layer.
    build "$packages" "$kept/base" '/ATLAS_SOURCE/d; /^%arguments/d; s|^ *rm -r .*|rm -r /src|
        s|sh containers/install.sh dependencies|PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels &|' --sandbox
fi

step "Building the image"
# Light compression saves a minute.
build "$image" "$packages" '/install.sh dependencies/d' --build-arg ATLAS_SOURCE=/atlases \
    --mksquashfs-args '-comp zstd -Xcompression-level 1'
du --human-readable "$image"
if ! as_nobody test -w /dev/fuse; then
    step "Users cannot mount a SIF file here (no FUSE), so it is unpacked and run as a sandbox"
    as_nobody apptainer --quiet build --sandbox "$work/sandbox" "$image"
    image=$work/sandbox
fi

step "Running both levels"
home=/home/visitor site=$work/home/.local/lib/python3.11/site-packages
mkdir -p "$site"
echo 'raise SystemExit("The NumPy of the host was imported.")' | tee "$work/home/numpy.py" >"$site/numpy.py"
host_variables=(
    "PYTHONPATH=$home" PYTHONWARNINGS=error MPLBACKEND=absent "MPLCONFIGDIR=$home/.mpl"
    "NUMBA_CACHE_DIR=$home/.numba" "XDG_CACHE_HOME=$home/.cache" "FSLDIR=$home/fsl"
)
# contained ro|rw run|exec WORD...: the first word says how the input is mounted.
contained() {
    (cd / && as_nobody "${host_variables[@]}" apptainer "$2" --home "$work/home:$home" --pwd "$home" \
        --bind "$work/data:/data:$1,$work/out:/out,$work/tmp:/tmp" "$image" "${@:3}")
}
# shellcheck disable=SC2016
contained ro exec sh -c '
    [ "$(id -u)" != 0 ] && [ -w /out ] && [ ! -w /data ] && [ ! -w "$HOME" ] && ! touch /opt/probe 2>/dev/null &&
    python -c "import numpy" 2>&1 | grep -q "of the host"' ||
    fail "the container did not start, or its conditions are not those to be checked"
contained rw exec mcshore simulate /data --voxel-size 6 --inversions 8 --motion --distortion --eddy
contained ro run /data /out participant
contained ro run /data /out group
expect_results "$work/out" 01
expect_complete_image "$work/out"
# A processor without AVX2 has to compile.
if grep -qw avx2 /proc/cpuinfo && find "$work/tmp" -name '*.nbc' | grep .; then
    fail "these loops were not compiled into the image"
fi

step "$image passed"
