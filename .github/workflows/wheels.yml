# Builds and tests the wheels and the sdist. It publishes nothing.
name: wheels

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-15-intel, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install "cibuildwheel==4.4.*"
      - run: python -m cibuildwheel
      - uses: actions/upload-artifact@v6
        with:
          name: wheels-${{ matrix.os }}
          path: wheelhouse/*.whl

  # What pip does where there is no wheel. On Windows that takes MSVC, so no vector loops.
  sdist:
    strategy:
      fail-fast: false
      matrix:
        include:
          - os: ubuntu-latest
          - os: windows-latest
            options: --ignore tests/kernels/test_dispatch.py
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install build
      - run: python -m build --sdist
      # Not bash, whose link.exe would hide MSVC's.
      - run: python -m pip install "$(Resolve-Path dist/*.tar.gz)[test]"
        shell: pwsh
      - run: python -m pytest tests/kernels ${{ matrix.options }}
      - uses: actions/upload-artifact@v6
        if: runner.os == 'Linux'
        with:
          name: sdist
          path: dist/*.tar.gz
