"""``python -m ftr_dask`` is the command ``ftr``."""

from ftr_dask.cli import program

if __name__ == "__main__":
    program()
