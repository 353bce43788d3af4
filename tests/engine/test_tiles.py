import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.engine.layout import Layout, Regions, contiguous_shape
from ftr_dask.engine.location import Location
from ftr_dask.engine.scratch import Folder
from ftr_dask.engine.tiles import Tiles
from ftr_dask.kernels.runs import EXACT, Rounding


@given(
    st.lists(st.integers(1, 7), min_size=2, max_size=4),
    st.integers(1, 40),
    st.integers(1, 4),
    st.integers(1, 9),
    st.sampled_from([EXACT, Rounding(1.0)]),
)
def test_tiles_give_back_the_array_by_slab_block_and_snapshot(
    tmp_path_factory, shape, at_most, batch, slab, rounding
):
    values, space = np.arange(np.prod(shape), dtype=float).reshape(shape), tuple(shape[1:])
    layout = Layout(shape[0], Regions(space, contiguous_shape(space, at_most)), batch, slab)
    tiles = Tiles(
        Folder(Location(str(tmp_path_factory.mktemp("tiles")))), layout, values.dtype, rounding
    )
    for block in range(layout.blocks):
        tiles.write(block, values[layout.key(block)])
        np.testing.assert_array_equal(tiles.read_block(block), values[layout.key(block)])
    slabs = np.concatenate([tiles.read(k) for k in range(layout.slabs)], axis=1)
    np.testing.assert_array_equal(slabs.reshape(shape), values)
    rows = np.array([*range(shape[0])[::-2], shape[0] - 1])
    np.testing.assert_array_equal(tiles.read_snapshots(rows), values.reshape(shape[0], -1)[rows])
