name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", jax: "jax==0.10.*" }
          - { python: "3.13", jax: "jax" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install IQ-TREE, for second opinions
        run: sudo apt-get update && sudo apt-get install -y iqtree
      - name: Test and check
        run: |
          echo "${{ matrix.jax }}" > "$PIP_CONSTRAINT"
          .ci/run
        env:
          PIP_CONSTRAINT: ${{ runner.temp }}/constraints.txt
