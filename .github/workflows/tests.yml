# actionlint has checked this file, but it has never run on GitHub. See docs/install.md.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  everything:  # In Debian, whose TomoPy the test script can install.
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 60
    env:
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  systems:  # TomoPy comes from conda-forge here. The viewer and ASTRA are left to the job above.
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash -el {0}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: tests
          create-args: python=3.12 pip tomopy pytorch-cpu
          condarc: "channels: [conda-forge]"
      - run: pip install ".[cluster,fits]" hypothesis nxtomo ome-zarr pytest pytest-xdist
      # With CI set, a missing host would fail its tests instead of skipping them.
      - run: env -u CI python -m pytest --numprocesses auto --ignore tests/project
