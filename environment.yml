# From the checkout: conda env create -f environment.yml
name: tomodsm
channels:
  - conda-forge
dependencies:
  - python >=3.11
  - tomopy >=1.15
  - astra-toolbox >=2.4
  - astropy >=6.1
  - charset-normalizer >=3.3
  - cyclopts >=4.0
  - fabio >=2024.9
  - filelock >=3.21
  - h5py >=3.12.1
  - hdf5plugin >=4.4
  - imagecodecs >=2024.9.22
  - joblib >=1.3
  - lazy-loader >=0.4
  - matplotlib-base >=3.8
  - mrcfile >=1.5
  - numba >=0.60
  - numpy >=1.26
  - olefile >=0.47
  - pillow >=10.3
  - psutil >=5.9.4
  - scipy >=1.12
  - tifffile >=2024.8.30
  - tqdm >=4.66
  - jupyterlab
  # For `learn` and for `tomodsm view`, add pytorch-cpu, and napari with pyside6.
  - pip
  - pip:
      - .
