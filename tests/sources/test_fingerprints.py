"""A fit resumes only on a source whose fingerprint is unchanged."""

import h5py
import numpy as np
import pytest
import pyvista as pv

import ftr_dask as ftr
from ftr_dask.field.origin import origin_of
from tests.helpers import blob
from tests.sources.adaptive import write_plotfile


def plotfiles(folder, version):
    for k in range(2):
        if not (folder / f"plt{k}").exists():
            write_plotfile(folder / f"plt{k}", k, 2, 1)
    data = folder / "plt1/Level_1/Cell_D_00000"
    data.write_bytes(data.read_bytes()[:-8] + np.float64(version).tobytes())
    return folder


def external_link(folder, version):
    with h5py.File(folder / "values.h5", "w") as file:
        file["q"] = version * blob(3).values
    if not (folder / "run.h5").exists():
        with h5py.File(folder / "run.h5", "w") as file:
            file["q"] = h5py.ExternalLink("values.h5", "q")
    return folder / "run.h5"


def external_storage(folder, version):
    (version * blob(3).values).tofile(raw := folder / "values.raw")
    if not (folder / "run.h5").exists():
        with h5py.File(folder / "run.h5", "w") as file:
            file.create_dataset("q", blob(3).shape, "f8", external=str(raw))
    return folder / "run.h5"


def pieces_of_a_grid(folder, version):
    index = """<VTKFile type="PImageData"><PImageData WholeExtent="0 3 0 3 0 0" Origin="0 0 0"
        Spacing="1 1 1"><PPointData><PDataArray type="Float64" Name="q"/></PPointData>
        <Piece Extent="0 3 0 3 0 0" Source="piece{}.vti"/></PImageData></VTKFile>"""
    for k in range(2):
        grid = pv.ImageData(dimensions=(4, 4, 1))
        grid["q"] = version * np.arange(16.0) + k
        grid.save(folder / f"piece{k}.vti")
        if not (folder / f"s{k}.pvti").exists():
            (folder / f"s{k}.pvti").write_text(index.format(k))
    return folder / "s*.pvti"


def included_xdmf(folder, version):
    (folder / "values.xml").write_text(f'<DataItem Dimensions="2 2">0 1 2 {version}</DataItem>')
    grid = """<Grid><Time Value="{}"/><Topology TopologyType="2DCoRectMesh" Dimensions="2 2"/>
        <Geometry GeometryType="ORIGIN_DXDY"><DataItem Dimensions="2">0 0</DataItem>
        <DataItem Dimensions="2">1 1</DataItem></Geometry>
        <Attribute Name="q"><xi:include href="values.xml"/></Attribute></Grid>"""
    if not (folder / "run.xdmf").exists():
        (folder / "run.xdmf").write_text(
            '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid GridType="Collection" '
            f'CollectionType="Temporal">{grid.format(0)}{grid.format(1)}</Grid></Domain></Xdmf>'
        )
    return folder / "run.xdmf"


@pytest.mark.parametrize(
    "write", [plotfiles, external_link, external_storage, pieces_of_a_grid, included_xdmf]
)
def test_a_change_behind_the_named_file_shows(write, tmp_path):
    def state(source):
        q = ftr.open_snapshots(source)
        return origin_of(q).fingerprint(), float(q.sum())

    source = write(tmp_path, 3)
    before, again, after = state(source), state(source), state(write(tmp_path, 5))
    assert before[0] != after[0] and before[1] != after[1]
    assert before == again or write is external_storage  # which is always read again
