name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, macos-15-intel, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install "cibuildwheel>=4,<5"
      - run: python -m cibuildwheel --config-file .cibuildwheel.toml --output-dir dist
      - uses: actions/upload-artifact@v4
        with:
          name: dist-${{ matrix.os }}
          path: dist/*.whl

  sdist:
    name: sdist, tested on the oldest supported dependencies
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - run: python -m pip install build && python -m build --sdist
      - run: >-
          python -m pip install "$(echo dist/*.tar.gz)[test]"
          "numpy==1.24.*" "scipy==1.11.*" "scikit-learn==1.6.*"
          "dask==2025.1.*" "matplotlib==3.7.*" "hypothesis==6.100.*"
      - name: Test the installed package
        run: |
          cp -r tests benchmarks docs README.md LICENSE "$RUNNER_TEMP"
          cd "$RUNNER_TEMP"
          python -m pytest -q --import-mode=importlib tests
      - uses: actions/upload-artifact@v4
        with:
          name: dist-source
          path: dist/*.tar.gz

  manual:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install ".[docs]"
      - run: mkdocs build --strict -f .mkdocs.yml
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: site

  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [wheels, sdist, manual]
    runs-on: ubuntu-latest
    environment: pypi
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          pattern: dist-*
          path: dist
          merge-multiple: true
      - name: Check that the tag is the version
        run: test -f "dist/nonsmooth-${GITHUB_REF_NAME#v}.tar.gz"
      - uses: pypa/gh-action-pypi-publish@release/v1
