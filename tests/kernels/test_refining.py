import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.fitting.solver.one_front import OneFrontObjective
from ftr_dask.fitting.solver.prior import Prior
from ftr_dask.kernels.refining import compiled, plain, stepping
from ftr_dask.kernels.refining.groups import PointGroups
from ftr_dask.kernels.refining.plain import Factor, PointData, Shapes
from ftr_dask.kernels.refining.prior import LOGITS
from ftr_dask.kernels.refining.stepping import Iteration, WarmStart
from tests.helpers import blob

SUPPORT = np.linspace(-8, 8, 65)
PROBLEMS = st.tuples(st.integers(0, 999), st.integers(1, 9), st.integers(1, 2))


def problem(seed, rank, variables, noise=0.7):
    """PointData of 11 points and 9 times, the shapes, A, and mode values that are `noise` off."""
    random = np.random.default_rng(seed)
    a = np.linalg.qr(random.standard_normal((9, rank)))[0]
    modes = 12 * random.standard_normal((11, rank))
    f = np.array([(1 + np.tanh(SUPPORT)) / 2, np.exp(-(SUPPORT**2) / 4)])[:variables]
    phi = modes @ a.T
    u = np.array([np.interp(phi, SUPPORT, each) for each in f])
    data = PointData(u, phi + random.normal(0, 0.1, phi.shape), random.uniform(1e-3, 1, phi.shape))
    inverse = np.interp(np.linspace(0, 1, 256).clip(0.01, 0.99), f[0], SUPPORT)
    shapes = Shapes(f, -8.0, 0.25, np.array([1, 0.3])[:variables], inverse)
    return data, shapes, a, modes + random.normal(0, noise, modes.shape)


@given(PROBLEMS)
def test_the_equations_have_the_gradient_of_the_error(which):
    data, shapes, a, modes = problem(*which, noise=0.01)

    def errors(modes):
        fitted = np.array([np.interp(modes @ a.T, SUPPORT, f) for f in shapes.values])
        return shapes.variable_weights @ ((data.u - fitted) ** 2).sum(2)

    _, (normal, rhs) = plain.point_equations(
        data, shapes, np.arange(len(modes)), modes @ a.T, Factor.of(a)
    )
    gradient = 2 * (np.einsum("pij,pj->pi", plain.unpacked(normal, a.shape[1]), modes) - rhs)
    steps = 1e-7 * np.eye(a.shape[1])
    differences = [(errors(modes + step) - errors(modes - step)) / 2e-7 for step in steps]
    np.testing.assert_allclose(gradient, np.transpose(differences), atol=1e-8, rtol=1e-4)


@given(
    PROBLEMS,
    st.sampled_from([0.01, 0.7, 5]),
    st.sampled_from([(0.1,), (0.1, 0.01, 0.01)]),
    st.booleans(),
)
def test_an_update_is_the_same_with_either_engine(which, noise, regularisation, has_start):
    data, shapes, a, modes = problem(*which, noise)
    start, weights = WarmStart(a, modes.T) if has_start else None, np.linspace(0, 2, len(modes))
    given = Iteration(a, shapes, regularisation), PointGroups.of(data), start, weights
    fast, slow = compiled.update_points(*given), stepping.update_points(*given)
    for ours, theirs in zip([*fast[:-1], *fast[-1]], [*slow[:-1], *slow[-1]], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@given(st.integers(0, 999), st.sampled_from([0.0, 2.0, 7.0]), st.sampled_from([None, 3.0]))
def test_the_prior_is_its_formula(seed, cutoff, scale):
    distance = np.random.default_rng(seed).standard_cauchy((6, 13)) * 4
    u = (1 + np.tanh(0.8 * distance)) / 2
    prior, ends = Prior("tanh", cutoff, "range", 1e-2, 0.6, scale), np.array([[0.0, 1.0]])
    objective = OneFrontObjective(prior, None, ends, 0.0, 1.0, ends[0], LOGITS, SUPPORT)
    _, target, prior_weight = objective.prepared([u], distance, slice(0, None)).by_point()
    far = np.sign(distance) * np.maximum(abs(distance), cutoff)
    if scale:
        held = far.clip(-max(cutoff, scale), max(cutoff, scale))
        far = held + scale * np.arcsinh((far - held) / scale)
    expected = np.where(abs(0.8 * distance) < cutoff, 0.8 * distance, far)
    np.testing.assert_allclose(target.T, expected, atol=1e-8)
    tails = np.cosh(expected.clip(-20, 20)) ** -0.6 * (abs(expected) < 20)
    np.testing.assert_allclose(prior_weight.T, tails + 1e-2 / (1 + (expected / 6) ** 2), rtol=1e-5)


def test_a_fit_without_the_compiler_gives_the_same_model(tmp_path):
    q = blob(8, 16, 18)
    q.to_netcdf(tmp_path / "q.nc")
    command = [sys.executable, "-m", "ftr_dask", "fit", "q.nc", "--rank", "3", "--sweeps", "3"]
    subprocess.run(
        [*command, "-o", "model.zarr"],
        cwd=tmp_path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        check=True,
    )
    slow, fast = ftr.load(tmp_path / "model.zarr"), ftr.fit(q, rank=3, sweeps=3)
    np.testing.assert_allclose(slow.reconstruct(), fast.reconstruct(), atol=1e-6)
    np.testing.assert_allclose(slow.errors["ftr"], fast.errors["ftr"], rtol=1e-5)
    stated = fast.attrs["cross_validated_error"]
    assert slow.attrs["cross_validated_error"] == pytest.approx(stated, rel=1e-4)
