# Any Linux image with glibc 2.28 or newer, Python 3.11 and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# For a build without a network: mount downloaded packages, and name their folder.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
WORKDIR /src
COPY containers/ containers/
RUN sh containers/install.sh dependencies

# "pinned" downloads the JHU atlas, and "none" leaves it out. Or give a folder or a mirror.
ARG ATLAS_SOURCE=pinned
COPY pyproject.toml LICENSE README.md ./
COPY mcshore_bids/ mcshore_bids/
RUN sh containers/install.sh app "${ATLAS_SOURCE}"

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="mcshore-bids" \
      org.opencontainers.image.description="MC-SHORE for inversion-recovery diffusion MRI. \
The JHU atlas, where included, is for non-commercial use only: \
see /opt/mcshore-bids/atlases/JHU/LICENCE.txt." \
      org.opencontainers.image.licenses="MIT AND LicenseRef-FSL"
COPY --from=build /opt/mcshore-bids /opt/mcshore-bids
# Singularity passes on the host's MPLBACKEND, which may name a backend that is not in here.
ENV PATH=/opt/mcshore-bids/bin:/usr/local/bin:/usr/bin:/bin \
    MCSHORE_ATLAS_DIR=/opt/mcshore-bids/atlases \
    MPLBACKEND=agg
USER 1000:1000
WORKDIR /tmp
ENTRYPOINT ["/opt/mcshore-bids/bin/mcshore-bids"]
CMD ["--help"]
