# In a clone: conda env create -f environment.yml
name: pvi
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - libblas=*=*openblas  # with the BLAS that conda chose, Heston's problem took three times as long
  - mpich
  - c-compiler
  - cffi
  - h5py
  - matplotlib-base
  - meshio
  - python-gmsh
  - rich
  - scipy>=1.13
  - threadpoolctl
  - vtk-base
  - pip
  - pip:
      - .
