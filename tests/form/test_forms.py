from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftr_dask.form.base import Block
from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.registry import FORMS
from ftr_dask.form.residuals import normal_equations, truncation_residuals
from ftr_dask.form.transport import Transport
from ftr_dask.form.two_states import TwoStates
from ftr_dask.kernels.front import Front

SUPPORT = np.array([-2, -0.7, -0.1, 0.3, 1.5])
STEP = np.array([0, 0.1, 0.5, 0.8, 1])


def two_states(a, modes):
    phi, left, right = (a[:, k : k + 1] @ modes[k : k + 1] for k in range(3))
    return left + (right - left) * np.interp(phi, SUPPORT, STEP)


EXAMPLES = {
    Linear: (Linear(), np.matmul),
    OneFront: (OneFront(Front(SUPPORT, STEP)), lambda a, v: np.interp(a @ v, SUPPORT, STEP)),
    TwoStates: (
        TwoStates(Front(SUPPORT, STEP), Block((0,)), Block((1,)), Block((2,))),
        two_states,
    ),
}
each_form = pytest.mark.parametrize("kind", [k for k in FORMS.values() if k is not Transport])


def drawn(seed, points):
    rng = np.random.default_rng(seed)
    return rng.random((6, points)), rng.normal(size=(6, 3)), rng.normal(size=(3, points))


@pytest.fixture(autouse=True, scope="module")
def fast_paths_at_any_size():
    with mock.patch("ftr_dask.form.one_front._FEW_VALUES", 0):
        yield


@each_form
@given(st.integers(0, 999))
def test_the_jacobian_equals_finite_differences(kind, seed):
    form, (_, a, modes) = EXAMPLES[kind][0], drawn(seed, 50)
    steps = 1e-8 * np.eye(3)
    differences = (form.values(a[0] + steps, modes) - form.values(a[0] - steps, modes)) / 2e-8
    np.testing.assert_allclose(form.jacobian(a[0], modes), differences.T, atol=1e-6)


@each_form
@given(st.integers(0, 999), st.integers(1, 300), st.booleans())
def test_fast_and_plain_misfits_equal_numpy(kind, seed, points, is_weighted):
    (form, f), (q, a, modes) = EXAMPLES[kind], drawn(seed, points)
    weights = 1 + q[0] if is_weighted else None
    w = weights if is_weighted else np.ones(points)
    squares = np.array([(q - f(a[:, :k], modes[:k])) ** 2 for k in (1, 2, 3)])
    for path in (kind, object):
        found = truncation_residuals.dispatch(path)(form, q, a, modes, weights)
        np.testing.assert_allclose(found.squares, (squares @ w).T, atol=1e-12)
        np.testing.assert_allclose(found.sizes, q**2 @ w)
        assert found.low - 1e-12 <= f(a, modes).min() <= f(a, modes).max() <= found.high + 1e-12
        largest = squares.max((1, 2))
        np.testing.assert_allclose(found.largest, largest[-1:] if path is Linear else largest)


def test_one_step_of_the_normal_equations_solves_a_linear_form():
    q, a, modes = drawn(0, 40)
    roots = 1 + q[0]
    found = normal_equations(Linear(), q, a, modes, roots**2)
    stepped = a + np.linalg.solve(found.normal, found.gradient[..., None])[..., 0]
    np.testing.assert_allclose(stepped.T, np.linalg.lstsq((modes * roots).T, (q * roots).T)[0])


@each_form
def test_a_form_comes_back_from_its_parts_and_keeps_the_mask(kind):
    (form, f), (_, a, modes) = EXAMPLES[kind], drawn(0, 9)
    modes[:, 4] = np.nan
    again = kind(**form.fronts, **form.blocks)
    np.testing.assert_allclose(again.values(a, modes), f(a, modes))
    own = slice(1 if kind is TwoStates else None)
    np.testing.assert_allclose(again.level_set(a, modes), a[:, own] @ modes[own])
