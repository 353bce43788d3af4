import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.kernels.mesh.cells import structured_cells
from ftr_dask.kernels.mesh.outlines import outlines


@given(st.integers(0, 99), st.sampled_from([2, 3]), st.integers(0, 2), st.floats(0.01, 1))
def test_the_polygons_tile_the_section_of_a_box(seed, dimension, axis, height):
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * dimension, indexing="ij"), -1)
    inner = (slice(1, -1),) * dimension
    nodes[inner] += np.random.default_rng(seed).uniform(-0.01, 0.01, nodes[inner].shape)
    cells, axis = structured_cells(nodes), axis if dimension == 3 else 2
    found = outlines(cells, axis, height, 100)
    rings = np.split(found.corners, np.cumsum(found.counts)[:-1])
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in map(np.transpose, rings)]
    assert abs(sum(areas) - 1) < 0.01
    assert abs(np.delete(cells.points[found.points], axis, 1) - found.corners).max() < 0.14
    assert outlines(cells, axis, height, 15) is None
