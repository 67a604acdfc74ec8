schema_version: 1

package:
  name: tomodsm
  version: "0.5.0"

source:
  path: ..

build:
  number: 0
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation
  python:
    entry_points:
      - tomodsm = tomodsm.cli:main

requirements:
  host:
    - python >=3.11
    - hatchling >=1.27
    - pip
  run:
    - python >=3.11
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
  run_constraints:
    - tomopy >=1.15
    - astra-toolbox >=2.4
    - astropy >=6.1
    - distributed >=2024.12.1
    - napari >=0.9
    - pytorch >=2.4
    - zarr >=3.0.8

tests:
  - python:
      imports:
        - tomodsm
  - script:
      - tomodsm demo

about:
  summary: "The Direct Sampling Method for TomoPy and ASTRA: FBP that tunes itself, and fast refinement"
  license: BSD-3-Clause
  license_file: LICENSE
