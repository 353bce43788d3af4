"""``python -m ftr_dask`` is the command ``ftr``."""

from ftr_dask.cli import main

if __name__ == "__main__":
    main()
