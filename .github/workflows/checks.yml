name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  conda-forge:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        mpi: [mpich, openmpi]
    steps:
      - uses: actions/checkout@v4
      - run: sed -i 's/- mpich$/- ${{ matrix.mpi }}/' environment.yml
      - run: CONDA_EXE="$CONDA/bin/conda" bash .ci/run

  official-image:
    runs-on: ubuntu-24.04
    container: dolfinx/dolfinx:v0.11.0
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: ./run test

  wheel:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    env:
      ROBUST_OCP_WHEEL: "1"
      UCX_TLS: self,sm,tcp
    steps:
      - uses: actions/checkout@v4
      - name: Install the libraries that gmsh links
        run: >-
          sudo apt-get update && sudo apt-get install -y
          libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1
      - run: ./run test
