"""XDMF's many ways to say one thing."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from tests.meshes import TIMES, assert_series, blocks, damaged, series, sound_or_refused
from tests.sources.writers import opened

MESH = blocks(4, 3)
VALUES = series(MESH.points)
CORNERS = MESH.cell_connectivity.reshape(-1, 4)
AT_NODES = 'Center="Node"'
SHARED_MESH = [
    '<Topology Reference="/Xdmf/Domain/Grid[1]/Topology"/>'
    '<Geometry Reference="XML">//Grid[@Name="mesh"]/Geometry</Geometry>',
    "<xi:include xpointer=\"xpointer(//Grid[@Name='mesh']/*[self::Topology or self::Geometry])\"/>",
    '<xi:include xpointer="element(/1/1/1/1)"/><xi:include xpointer="element(/1/1/1/2)"/>',
    "<xi:include href='mesh.xml' xpointer='xpointer(/Grid/Topology | /Grid/Geometry)'/>",
]


def inline(values):
    sizes, numbers = (" ".join(map(repr, row)) for row in (values.shape, values.ravel().tolist()))
    return f'<DataItem Dimensions="{sizes}" Format="XML" Precision="8">{numbers}</DataItem>'


OWN_MESH = (
    f'<Topology TopologyType="Quadrilateral" NumberOfElements="12">{inline(CORNERS)}</Topology>'
    f'<Geometry GeometryType="XYZ">{inline(np.asarray(MESH.points))}</Geometry>'
)


def items(step):
    """Each gives the values of that `step`."""
    whole = '<DataItem Dimensions="7 20" Format="HDF" Precision="8">run.h5:/all</DataItem>'
    raw = f'Dimensions="20" Format="Binary" Seek="{160 * step}"'
    return [
        inline(VALUES[step]),
        f'<DataItem Dimensions="20 1" Format="HDF" Precision="8">\n run.h5:/{step} </DataItem>',
        f'<DataItem {raw} NumberType="Double">little.bin</DataItem>',
        f'<DataItem {raw} DataType="Float" Precision="8" Endian="Big">big.bin</DataItem>',
        f'<DataItem ItemType="HyperSlab" Dimensions="1 20">'
        f"{inline(np.array([[step, 0], [1, 1], [1, 20]]))}{whole}</DataItem>",
    ]


def document(choose=lambda options: options[0], beside=""):
    has_list = choose([False, True])
    steps = "".join(
        f"<Grid>{choose([OWN_MESH, *SHARED_MESH])}{choose(['', '<!-- <Time Value=9/> -->'])}"
        + f'<Time Value="{time}"/>' * (not has_list)
        + f'{beside}<Attribute Name="q" {choose(["", AT_NODES])}>{choose(items(k))}'
        "</Attribute></Grid>"
        for k, time in enumerate(TIMES)
    )
    clock = f'<Time {choose(["TimeType", "Type"])}="List">{inline(TIMES)}</Time>' * has_list
    return (
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
        f'<Grid Name="mesh">{OWN_MESH}</Grid>'
        f'<Grid GridType="Collection" CollectionType="Temporal">{clock}{steps}</Grid>'
        "</Domain></Xdmf>"
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("xdmf")
    with h5py.File(folder / "run.h5", "w") as file:
        file.update({str(k): row[:, None] for k, row in enumerate(VALUES)}, all=VALUES)
    VALUES.astype("<f8").tofile(folder / "little.bin")
    VALUES.astype(">f8").tofile(folder / "big.bin")
    (folder / "mesh.xml").write_text(f"<Grid>{OWN_MESH}</Grid>")
    return folder / "run.xdmf"


@given(st.data())
def test_equivalent_spellings_give_the_same_series(path, data):
    path.write_text(document(lambda options: data.draw(st.sampled_from(options))))
    assert_series(opened(path), MESH, "point")


@given(st.data())
def test_a_damaged_document_is_refused_or_gives_only_true_snapshots(path, data):
    path.write_bytes(data.draw(damaged(document(lambda options: options[1]).encode())))
    if (q := sound_or_refused(path)) is not None:
        assert all((snapshot == VALUES).all(1).any() for snapshot in q.values)


def test_an_attribute_that_is_not_supported_bars_no_other(path):
    item = f'<DataItem ItemType="Function" Function="SIN($0)">{inline(VALUES[0])}</DataItem>'
    path.write_text(document(beside=f'<Attribute Name="odd">{item}</Attribute>'))
    assert_series(opened(path, variable="q"), MESH, "point")
    with pytest.raises(ftr.InputError, match="Function"):
        opened(path, variable="odd")


def test_an_include_that_finds_nothing_is_named(path):
    path.write_text(document(beside='<xi:include xpointer="xpointer(//Nowhere)"/>'))
    assert_series(opened(path, "Nowhere"), MESH, "point")
