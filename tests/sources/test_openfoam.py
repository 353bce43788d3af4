"""OpenFOAM's dictionaries, and the places where a case keeps its times."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from tests.meshes import (
    TIMES,
    assert_series,
    blocks,
    damaged,
    foam_file,
    foam_list,
    series,
    sites,
    sound_or_refused,
    write_foam,
)
from tests.sources.writers import opened

SLAB = blocks(4, 3, 1)
VALUES = series(sites(SLAB, "cell"))
GAPS = [" ", "\n\t", "\r\n", " /* internalField uniform 7; */ ", " // internalField uniform 8;\n"]
DECOYS = [
    "",
    "internalField uniform 9;",
    'note "internalField uniform 9;";',
    "boundaryField { walls { internalField uniform 9; value nonuniform List<scalar> 2(5 6); } }",
    "code #{ internalField = 9; } #};",
    "old_internalField uniform 9;",
    '#includeIfPresent "absent"',
]
# Each defines the field as VALUE, with the text for a file `given` beside it.
SPELLINGS = [
    ("internalField VALUE ;", ""),
    ("a uniform 3 ; a VALUE ; internalField $a ; a uniform 4 ;", ""),
    ("start { inner { a VALUE ; } } internalField $start/inner/a ;", ""),
    ("start { a VALUE ; } internalField ${:start.a} ;", ""),
    ("start { internalField VALUE ; } $start ;", ""),
    ('#include "given"\n internalField $a ;', "a VALUE ;"),
    ('#include "<case>/0.5/given"\n', "internalField VALUE ;"),
]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return write_foam(tmp_path_factory.mktemp("case"), SLAB, {"q": VALUES})


@given(st.data(), st.sampled_from(SPELLINGS), st.sampled_from(DECOYS), st.booleans())
def test_equivalent_spellings_give_the_same_field(case, data, spelling, decoy, zipped):
    form = data.draw(st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]))
    numbers = " ".join(form.format(value) for value in VALUES[2].tolist())
    value = f"nonuniform List<scalar> {data.draw(st.sampled_from(['12', '']))} ( {numbers} )"
    body, included = (
        "".join(
            word + data.draw(st.sampled_from(GAPS))
            for word in text.replace("VALUE", value).split(" ")
        )
        for text in spelling
    )
    for old in case.glob("0.5/q*"):
        old.unlink()
    (case / "0.5/given").write_text(included)
    text = f"dimensions [0 1 -1 0 0 0 0];\n{decoy}\n{body}\n// internalField uniform 6;"
    foam_file(case / "0.5/q", "volScalarField", text.encode(), zipped=zipped)
    np.testing.assert_array_equal(opened(case, variable="q"), VALUES)


@pytest.fixture(scope="module", params=[False, True])
def case_to_damage(request, tmp_path_factory):
    case = write_foam(tmp_path_factory.mktemp("case"), SLAB, {"q": VALUES}, binary=request.param)
    return case, (case / "1/q").read_bytes()


@given(st.data())
def test_a_damaged_field_is_refused_or_leaves_the_others_sound(case_to_damage, data):
    case, whole = case_to_damage
    (case / "1/q").write_bytes(data.draw(damaged(whole)))
    if (q := sound_or_refused(case)) is not None:
        others = np.delete(np.arange(len(TIMES)), 3)
        np.testing.assert_array_equal(q.sel(time=TIMES[others]), VALUES[others])


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ('internalField #codeStream { code #{ system("touch RAN"); #}; };', "never run"),
        ('internalField uniform #calc "2*3";', "never run"),
        ('#include "absent"\ninternalField uniform $a;', "absent., which is missing"),
        ('#include "q"', "without end"),
    ],
)
def test_a_start_that_cannot_be_known_is_left_out_by_cause(entry, cause, tmp_path):
    write_foam(tmp_path, SLAB, {"q": VALUES})
    entry = entry.replace("RAN", str(tmp_path / "ran"))
    foam_file(tmp_path / "0/q", "volScalarField", entry.encode())
    assert_series(opened(tmp_path, cause), SLAB, "cell", VALUES[1:], TIMES[1:])
    assert not (tmp_path / "ran").exists()


def test_units_by_their_symbols(tmp_path):
    write_foam(tmp_path, SLAB, {"q": VALUES})
    entry = b"dimensions [m s^-1]; internalField uniform 250 [cm/s];"
    foam_file(tmp_path / "0/q", "volScalarField", entry)
    q = opened(tmp_path)
    assert q.units == "m s-1"
    np.testing.assert_allclose(q[0], 2.5)


def decompose(case, binary=False):
    for rank, own in enumerate([np.arange(0, 12, 2), np.arange(1, 12, 2)]):
        folder = case / f"processor{rank}"
        write_foam(folder, SLAB.extract_cells(own), {"q": VALUES[:, own]}, binary=binary)
        foam_file(folder / "constant/polyMesh/cellProcAddressing", "labelList", foam_list(own))


def test_each_time_is_taken_from_where_it_is(tmp_path):
    decompose(write_foam(tmp_path, SLAB, {"q": VALUES}))
    for gone in ("10", "12.5", "processor0/0.5", "processor1/0.5"):
        shutil.rmtree(tmp_path / gone)
    assert_series(opened(tmp_path), SLAB, "cell")


@pytest.mark.parametrize("binary", [False, True])
def test_a_collated_case(binary, tmp_path):
    decompose(tmp_path / "apart", binary)
    first = tmp_path / "apart/processor0"
    for name in (path.relative_to(first) for path in first.rglob("*") if path.is_file()):
        shares = [(tmp_path / f"apart/processor{k}" / name).read_bytes() for k in range(2)]
        shares[1] = shares[1].partition(b"}")[2]  # only the first has the header
        body = b"".join(b"\n// Processor\n%d\n(%s)" % (len(share), share) for share in shares)
        foam_file(tmp_path / "case/processors2" / name, "decomposedBlockData", body, binary=True)
    assert_series(opened(tmp_path / "case"), SLAB, "cell")


def test_a_mesh_that_is_written_again_is_fixed(tmp_path):
    write_foam(tmp_path / "case", SLAB, {"q": VALUES})
    write_foam(tmp_path / "again", SLAB, {}, binary=True)
    shutil.copytree(tmp_path / "again/constant/polyMesh", tmp_path / "case/2.5/polyMesh")
    assert_series(opened(tmp_path / "case"), SLAB, "cell")


def test_the_only_source_is_not_to_be_excluded(tmp_path):
    write_foam(tmp_path, SLAB, {"q": VALUES})
    (tmp_path / "constant/polyMesh/owner").unlink()
    with pytest.raises(ftr.InputError, match="owner is missing") as refusal:
        ftr.open_snapshots(tmp_path)
    assert "--exclude" not in str(refusal.value)
