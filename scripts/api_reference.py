"""Build the API reference from the docstrings, into the folder that is given."""

import sys
from pathlib import Path

import pdoc
import pdoc.render

import ftr_dask

for name in ftr_dask.__all__:  # pdoc looks only at what has been imported
    setattr(ftr_dask, name, getattr(ftr_dask, name))
pdoc.render.configure(docformat="numpy", show_source=False)
pdoc.pdoc("ftr_dask", "ftr_dask.cases", "ftr_dask.report", output_directory=Path(sys.argv[1]))
