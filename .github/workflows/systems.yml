# This workflow has been checked with actionlint, and has never run.
name: systems

on: [push, pull_request, workflow_dispatch]

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install
        run: python -m pip install --editable . hypothesis matplotlib pytest pytest-rerunfailures
      - name: Run the main job
        run: |
          aecfx demo -o demo
          aecfx cancel demo/mic.wav demo/ref.wav -o demo/again.wav
      - name: Test what needs no sound server
        run: >-
          pytest -q -m "not live" tests/test_platforms.py tests/core tests/plugins/simd
          tests/engine/test_stream.py tests/live --ignore tests/live/test_control.py
