import numpy as np
import pytest

import ftr_dask as ftr
from tests.sources.writers import (
    X,
    assert_whole,
    hdf5,
    labelled,
    opened,
)


@pytest.mark.parametrize(("start", "west"), [(178, -180), (358, 0)])
@pytest.mark.parametrize(
    "arrange", [lambda q: q, lambda q: q.sortby("lon"), lambda q: q.sortby("lon", ascending=False)]
)
@pytest.mark.parametrize("attrs", [{}, {"units": "degrees_east"}])
def test_a_region_across_the_seam_of_its_longitudes(start, west, arrange, attrs):
    # Its two ends lie on different sides of the front, which must not show in the gap.
    whole = labelled()[:, :, :13].rename(x="lon", y="lat")
    lon = ("lon", (X[:13] + start - west) % 360 + west, attrs)
    found = ftr.signed_distance(arrange(whole.assign_coords(lon=lon)), 0.5).sel(lon=lon[1])
    np.testing.assert_allclose(found, ftr.signed_distance(whole, 0.5), atol=1e-5)


def test_selecting_across_the_seam_is_not_turned_inside_out(tmp_path):
    labelled(x=np.linspace(-170, 170, 18)).rename(x="lon").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ftr.InputError, match="crosses the end"):
        ftr.open_snapshots(tmp_path / "a.nc", select="lon=140..-140")


@pytest.mark.parametrize("ghosts", [(1, 1), (3, 3), (0, 2), (2, 3)])
@pytest.mark.parametrize("dim", ["x", "y"])
def test_ghost_cells_on_a_periodic_axis(ghosts, dim):
    q = labelled().roll({dim: 7})
    padded = q.pad({dim: ghosts}, "wrap")
    padded[dim] = np.arange(-ghosts[0], q.sizes[dim] + ghosts[1]) / 4
    with pytest.warns(ftr.FtrWarning, match="ghost"):
        model = ftr.fit(padded, rank=10, method="distance", periodic=dim, threshold=0.5)
    assert model.attrs["periodic"] == {dim: q.sizes[dim] / 4}
    inner = ftr.signed_distance(padded, 0.5, periodic=model.attrs["periodic"]).sel({dim: q[dim]})
    np.testing.assert_allclose(inner, ftr.signed_distance(q, 0.5, periodic=dim), atol=1e-6)
    np.testing.assert_allclose(model.transform(padded), model.coefficients, atol=1e-3)


def test_ghost_cells_that_the_file_declares(tmp_path):
    path = hdf5(tmp_path / "a.h5", attrs={"nghost": 3})
    assert_whole(opened(path, "ghost cells .*nghost = 3"))
