# For `snakemake --software-deployment-method conda`. `make pins` writes this file.
# jointmap itself is not on an index: the rules import it from the checkout or the wheel that runs them.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - astropy==8.0.3
      - astropy-iers-data==0.2026.12.14.0.39.43
      - ducc0==0.42.0
      - h5py==3.16.0
      - jinja2==3.1.6
      - llvmlite==0.50.0
      - matplotlib==3.11.2
      - numba==0.68.1
      - numpy==2.4.6
      - pandas==3.1.2
      - pydantic==2.14.4
      - pyerfa==2.0.1.5
      - pyyaml==6.0.5
      - scipy==1.17.1
      - snakemake==9.27.2
      - tqdm==4.70.2
