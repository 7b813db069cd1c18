#!/usr/bin/env bash
# Build the Dockerfile with buildah, and run both levels in the image, all without a network.
# Run as root. Needs Debian's buildah and debootstrap, and Python 3.11.
#
#     .ci/check-image.sh ATLAS_FOLDER [PAIR]
#
# ATLAS_FOLDER is one that `mcshore atlas install` filled. PAIR is a BIDS dataset of one real head,
# phase-encoded both ways (default: $MCSHORE_TEST_DATA/bids-real-pair). The base and the layers
# are kept for the next run. STORAGE_DRIVER=vfs works where overlay does not.

# shellcheck source=.ci/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
[[ -d ${1-} ]] || fail "usage: $0 ATLAS_FOLDER [PAIR]"
atlases=$(realpath "$1")
pair=${2-${MCSHORE_TEST_DATA:+$MCSHORE_TEST_DATA/bids-real-pair}}
[[ -z $pair || -d $pair ]] || fail "$pair: there is no such folder"
require buildah unshare
use_folder image

kept=$(dirname "$work")
base=$kept/base wheels=$kept/wheels

buildah() {
    unshare --net buildah --root "$kept/layers" --runroot "$kept/layers-run" \
        --storage-driver "${STORAGE_DRIVER:-overlay}" "$@"
}
setting() { buildah inspect --type image --format "$1" mcshore-bids; }
trap 'buildah rm --all >/dev/null' EXIT

if ! buildah images localhost/base &>/dev/null; then
    make_base "$base"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$base" /
    buildah config --env PATH=/usr/local/bin:/usr/bin:/bin "$container"
    buildah commit --quiet --rm "$container" localhost/base
fi

download_locked_packages "$wheels"

step "Building"
rm -rf --one-file-system "${work:?}"/*
buildah build --layers --isolation chroot --pull-never --tag mcshore-bids \
    --volume "$wheels:/wheels:ro" --volume "$atlases:/atlases:ro" \
    --build-arg BASE_IMAGE=localhost/base --build-arg ATLAS_SOURCE=/atlases \
    --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels "$root"
buildah images mcshore-bids
container=$(buildah from --pull-never mcshore-bids)
entrypoint=$(setting '{{index .OCIv1.Config.Entrypoint 0}}')

step "Running as Docker does, as the image's own user"
as_docker() {
    buildah run --isolation chroot --volume "$work/data:/data:$1" --volume "$work/docker:/out" \
        "$container" -- "${@:2}"
}
install -d -m 777 "$work/data" "$work/docker"
[[ $(as_docker ro id -u) != 0 ]] || fail "the image runs as root"
as_docker ro grep -q non-commercial /opt/mcshore-bids/atlases/JHU/LICENCE.txt
as_docker rw mcshore simulate /data --subjects 2 --voxel-size 6 --inversions 8 --motion --distortion --eddy
as_docker ro "$entrypoint" /data /out participant --participant-label 01
as_docker ro "$entrypoint" /data /out group
expect_results "$work/docker" 01
expect_complete_image "$work/docker"

step "Running as Singularity does: an unknown user, read-only root and home, the host's variables"
rootfs=$(buildah mount "$container")
mapfile -t image_variables < <(setting '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' | grep .)
home=/home/visitor site=$work/home/.local/lib/python3.11/site-packages
mkdir -p "$site"
echo 'raise SystemExit("The NumPy of the host was imported.")' | tee "$work/home/numpy.py" >"$site/numpy.py"
host_variables=(
    "HOME=$home" "PYTHONPATH=$home" "PYTHONHOME=$home/conda" PYTHONWARNINGS=error
    MPLBACKEND=absent "MPLCONFIGDIR=$home/.mpl" "NUMBA_CACHE_DIR=$home/.numba" "DENO_DIR=$home/.deno"
    "XDG_CACHE_HOME=$home/.cache" "FSLDIR=$home/fsl" LC_ALL=de_DE.UTF-8
)
mkdir -p "$rootfs$home" "$rootfs/data" "$rootfs/out"
install -d -o 54321 "$work/singularity"
data=$work/data
as_singularity() {
    # shellcheck disable=SC2016
    unshare --net --mount sh -ec '
        rootfs=$1 work=$2 data=$3
        shift 3
        mount --bind -o ro "$rootfs" "$rootfs"
        mount --bind -o ro "$work/home" "$rootfs/home/visitor"
        mount --bind -o ro "$data" "$rootfs/data"
        mount --bind "$work/singularity" "$rootfs/out"
        mount --rbind /dev "$rootfs/dev"
        mount --rbind /proc "$rootfs/proc"
        mount -t tmpfs tmpfs "$rootfs/tmp"
        exec chroot --userspec 54321:54321 "$rootfs" "$@"
    ' sh "$rootfs" "$work" "$data" env --ignore-environment --chdir "$home" \
        "${host_variables[@]}" "${image_variables[@]}" "$@"
}
if as_singularity touch /var/tmp/probe 2>/dev/null; then fail "the root is not read-only"; fi
if as_singularity python -c 'import numpy' 2>/dev/null; then fail "the host's variables are harmless"; fi
as_singularity "$entrypoint" /data /out participant --participant-label 02
as_singularity "$entrypoint" /data /out group
expect_results "$work/singularity" 02
expect_complete_image "$work/singularity"

if [[ -z $pair ]]; then
    step "The image passed, but was given no real pair to correct"
    exit
fi
step "Correcting the real pair, under the same conditions"
data=$(realpath "$pair")
as_singularity "$entrypoint" /data /out/pair participant
as_singularity python -I - /out/pair <"$root/.ci/pair_agrees.py"

step "The image passed"
