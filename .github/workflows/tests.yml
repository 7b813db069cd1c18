name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13"]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - name: Install the programs that the tests compare with
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends graphviz mricron-data mrtrix3
      - run: make test

  lint:
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: make lint lint-packaging

  lowest:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: .ci/check-lowest.sh --numprocesses 2 --dist loadfile

  package:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
          cache: pip
      - run: .ci/check-package.sh wheel git

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - run: docker build --tag mcshore-bids .
      - name: Simulate a distorted head, and run both levels through the entry point
        run: |
          source .ci/common.sh
          mkdir bids out
          confined=(--rm --network none --read-only --tmpfs /tmp --user "$(id -u):$(id -g)")
          docker run "${confined[@]}" -v "$PWD/bids:/data" --entrypoint mcshore mcshore-bids \
            simulate /data --voxel-size 6 --inversions 8 --motion --distortion --eddy
          for level in participant group; do
            docker run "${confined[@]}" -v "$PWD/bids:/data:ro" -v "$PWD/out:/out" \
              mcshore-bids /data /out "$level"
          done
          expect_results out 01
          expect_complete_image out
