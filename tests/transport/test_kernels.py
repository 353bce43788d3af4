"""Optical flow and paths, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter

from ftr_dask.form.transport import Transport, coefficients_for
from ftr_dask.kernels.transport.flow import STRIDE, flow_of_edges, optical_flow
from ftr_dask.kernels.transport.lattice import Lattice, values_at, vectors_at
from ftr_dask.kernels.transport.paths import cubic_terms, cubic_weights, followed
from tests.transport.fields import staircase

seeds = st.integers(0, 999)


@pytest.mark.parametrize("shift", [(7,), (3, -5), (2, -1, 3)])
def test_the_flow_of_a_shifted_texture_is_that_shift(shift):
    shape = (200, 60, 28)[len(shift) - 1 : len(shift)] * len(shift)
    pixels = Lattice.of_pixels(shape, (True,) * len(shape))
    a = gaussian_filter(np.random.default_rng(0).random(shape), 4, mode="wrap")
    b = np.roll(a, shift, range(len(shift)))
    d = optical_flow(
        pixels, a.reshape(pixels.shape), b.reshape(pixels.shape), pixels.coarser(STRIDE)
    )
    assert abs(d[..., -len(shift) :] - shift).mean() < 0.1


def test_edges_are_matched_where_the_plateaus_differ():
    x, pixels = np.linspace(0, 1, 301), Lattice.of_pixels((301,), (False,))
    a, b = (staircase(x, 1, speed, 0.006)[None, None] for speed in (0.8, 1.1))
    nodes = pixels.coarser(STRIDE)
    jumps = [
        300 * (np.array([0.3, 0.45, 0.55]) + speed * np.array([-0.18, 0.12, 0.3]))
        for speed in (0.8, 1.1)
    ]
    found = followed(nodes, flow_of_edges(pixels, a, b, nodes), np.outer(jumps[0], [0, 0, 1]))
    np.testing.assert_allclose(found[:, 2], jumps[1], atol=0.5)


@given(seeds)
def test_interpolation_is_exact_for_cubics_and_linear_for_vectors(seed):
    rng, lattice = np.random.default_rng(seed), Lattice.of_pixels((6, 7, 8), (False,) * 3)
    places, terms = rng.uniform(1, 4, (20, 3)), rng.normal(size=(4, 4, 4))
    cubic = np.polynomial.polynomial.polyval3d
    values = cubic(*lattice.places().T, terms).reshape(lattice.shape)
    np.testing.assert_allclose(
        values_at(lattice, values, places), cubic(*places.T, terms), atol=1e-7
    )
    vectors = rng.normal(size=(*lattice.shape, 3))
    linear = RegularGridInterpolator([*map(np.arange, lattice.shape)], vectors)
    np.testing.assert_allclose(vectors_at(lattice, vectors, places), linear(places), atol=1e-12)


@given(seeds)
def test_the_opposite_flow_leads_back(seed):
    rng, nodes = np.random.default_rng(seed), Lattice.of_pixels((30, 30), (True, True)).coarser(3)
    d = gaussian_filter(rng.normal(size=(*nodes.shape, 3)), (0, 1, 1, 0), mode="wrap") * [0, 3, 3]
    places = rng.uniform(0, 30, (40, 3)) * [0, 1, 1]
    there = followed(nodes, d, places)
    np.testing.assert_allclose(
        there - places, vectors_at(nodes, d, (places + there) / 2), atol=0.01
    )
    np.testing.assert_allclose(followed(nodes, -d, there), places, atol=0.01)


@given(seeds)
def test_a_path_follows_a_parabola_at_uneven_times(seed):
    rng = np.random.default_rng(seed)
    times, shares = np.cumsum(rng.uniform(0.5, 2, 4)), np.linspace(0, 1, 5)
    parabola = np.polynomial.Polynomial(rng.normal(size=3))
    terms = cubic_terms(times, [*parabola(times)[:, None]], 1)
    wanted = parabola(times[1] + shares * (times[2] - times[1]))
    np.testing.assert_allclose((cubic_weights(shares) @ terms)[:, 0], wanted, atol=1e-9)


@given(seeds)
def test_a_blend_of_coefficients_stands_for_the_blended_time_and_runs(seed):
    rng = np.random.default_rng(seed)
    key_times, weights = np.cumsum(rng.uniform(0.5, 2, (3, 4)), 1), rng.dirichlet(np.ones(3), 6)
    times, blend = rng.uniform(0, 9, 6), rng.dirichlet(np.ones(6), 2)
    form = Transport(np.zeros((11, 2, 1)), key_times.tolist(), [0, 0, 1])
    found = form.moments(blend @ coefficients_for(key_times, times, weights))
    np.testing.assert_allclose(found[0], blend @ times)
    np.testing.assert_allclose(found[1], blend @ weights)
