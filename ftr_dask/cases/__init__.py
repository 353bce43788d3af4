"""Built-in cases: the paper's, a 3D one, a wildfire, shocks, and two stand-ins for a flame."""

from ftr_dask.cases.analytic import advection_1d, merging_spheres, moving_disc, tanh_front
from ftr_dask.cases.burning import wildfire
from ftr_dask.cases.euler import four_shocks
from ftr_dask.cases.inviscid_burgers import burgers
from ftr_dask.cases.stand_in_flame import flame
from ftr_dask.cases.wrinkled_flame import vortex_flame

__all__ = [
    "advection_1d",
    "burgers",
    "flame",
    "four_shocks",
    "merging_spheres",
    "moving_disc",
    "tanh_front",
    "vortex_flame",
    "wildfire",
]
