# DOLFINx from conda-forge. Untested: this file has not been run with conda.
#   conda env create -f environment.yml && conda activate fracdolfinx
name: fracdolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - python-gmsh>=4.11
  - matplotlib-base>=3.8
  - numba>=0.60
  - numpy>=1.26
  - openpyxl>=3.1
  - psutil>=5.9
  - rasterio>=1.3
  - scipy>=1.12
  - sympy>=1.12
  - threadpoolctl>=3.1
  - tomli-w>=1.0
  - tqdm>=4.66
  - pip
  - pip:
      - checkpoint-schedules>=1.0.4
      - --editable .
