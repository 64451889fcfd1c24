"""The short cuts for narrow intervals, against corners and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcopula._copulas import interval_censoring
from skcopula._copulas.archimedean.ali_mikhail_haq import AliMikhailHaq
from skcopula._copulas.archimedean.base import Archimedean
from skcopula._copulas.archimedean.bb1 import BB1, GammaStableFrailty
from skcopula._copulas.archimedean.clayton import Clayton
from skcopula._copulas.archimedean.frank import Frank
from skcopula._copulas.archimedean.gumbel_hougaard import GumbelHougaard
from skcopula._copulas.archimedean.joe import Joe
from skcopula._copulas.elliptical import normal_rectangles
from skcopula._copulas.elliptical.gaussian import Gaussian
from skcopula._copulas.elliptical.gaussian_nested import NestedGaussian
from skcopula._copulas.elliptical.student import Student
from skcopula._copulas.frailty.base import Frailty
from skcopula._copulas.plackett import Plackett
from skcopula._data.hazards import Hazards

CASES = [
    (Clayton(), (1e-3,)),
    (Clayton(), (0.9,)),
    (Clayton(), (12.0,)),
    (GumbelHougaard(), (1.0,)),
    (GumbelHougaard(), (0.7,)),
    (GumbelHougaard(), (0.15,)),
    (Frank(), (1e-3,)),
    (Frank(), (3.0,)),
    (Frank(), (25.0,)),
    (Joe(), (1.0,)),
    (Joe(), (1.8,)),
    (Joe(), (10.0,)),
    (BB1(), (0.4, 1.2)),
    (BB1(), (2.0, 3.0)),
]
NAMES = [f"{copula.name}{params}" for copula, params in CASES]


def steps(copula, params, shape, width, seed=0):
    """Draws on a grid that starts at 0, with some exact, censored and absent."""
    rng = np.random.default_rng(seed)
    drawn = copula.sample(params, shape, rng)
    widths = width * rng.uniform(0.3, 2, shape)
    kind = rng.choice(4, shape, p=[0.65, 0.1, 0.2, 0.05])
    lower = np.choose(kind, [drawn // widths * widths, drawn, drawn / 2, 0.0])
    return Hazards(lower, kind == 1, increment=np.where(kind == 0, widths, np.inf))


def assert_agree(actual, expected, block, tolerance):
    assert_allclose(actual.value, expected.value, rtol=1e-9, atol=tolerance / 100)
    assert_allclose(actual.d_params, expected.d_params, tolerance, tolerance)
    # A lower end of 0 does not move, and a derivative in it may be infinite.
    for field, scale in (("cumulative", block.cumulative), ("increment", 1.0)):
        found, wanted = (getattr(t.gradient, field) * scale for t in (actual, expected))
        assert_allclose(found, wanted, tolerance, tolerance)


@pytest.mark.parametrize(("copula", "params"), CASES, ids=NAMES)
@pytest.mark.parametrize(
    ("shape", "width"), [((3, 30), 0.01), ((21, 12), 0.004), ((9, 12), 0.2)]
)
def test_series_agrees_with_quadrature(copula, params, shape, width):
    block = steps(copula, params, shape, width)
    expected = copula._at_any_link_value(copula.frailty_terms, params, block)
    assert_agree(copula.terms(params, block), expected, block, 1e-5)


@pytest.mark.parametrize(("copula", "params"), [CASES[k] for k in (1, 4, 7, 10)])
@pytest.mark.parametrize("size", [7, 125])
def test_a_theta_for_each_cluster(copula, params, size):
    block = steps(copula, params, (size, 3), 0.005)
    params = (params[0] * np.array([0.9, 1.0, 1.1]),)
    expected = copula.frailty_terms(params, block)
    assert_agree(copula.terms(params, block), expected, block, 1e-7)


@pytest.mark.parametrize(("copula", "params"), CASES, ids=NAMES)
def test_days_need_no_quadrature(copula, params, monkeypatch):
    block = steps(copula, params, (20, 10), 0.002)
    block.cumulative[0], block.increment[0], block.event[0] = 0.0, 0.002, False
    block.cumulative[1] += 0.1  # or all of a cluster might fail in its first days
    monkeypatch.delattr(Archimedean, "_mean_by_quadrature")
    assert np.isfinite(copula.terms(params, block).value).all()


def test_score_at_independence():
    """It is the sum of the products of two members' martingale residuals."""
    block = steps(Clayton(), (0.0,), (9, 12), 0.02)
    bounded = block.increment < np.inf
    width = np.where(bounded, block.increment, 1.0)
    residuals = block.event - block.cumulative + bounded * width / np.expm1(width)
    expected = (residuals.sum(axis=0) ** 2 - (residuals**2).sum(axis=0)) / 2
    assert_allclose(Clayton().terms((0.0,), block).d_params[0], expected, atol=1e-5)


def test_visits_need_no_density_in_bb1(monkeypatch):
    block = steps(BB1(), (0.4, 1.2), (20, 30), 0.4)
    monkeypatch.delattr(GammaStableFrailty, "density")
    assert np.isfinite(BB1().terms((0.4, 1.2), block).value).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "params", [(0.4, 1.2), (1e-5, 1.5), (1.0, 1 + 1e-7), (6.0, 4.0), ("each", 1.3)]
)
def test_bb1_by_its_moments_agrees_with_its_density(params, monkeypatch):
    if params[0] == "each":
        params = np.array([0.02, 0.3, 2.0]), params[1]
    block = steps(BB1(), params, (12, 3), 0.5)
    # All of one cluster fail on the first day, and none of another ever does.
    block.cumulative[:, 0], block.increment[:, 0] = 0.0, np.linspace(1e-3, 3e-3, 12)
    block.event[:, :2], block.increment[:, 1] = False, np.inf
    actual = BB1().frailty_terms(params, block)
    monkeypatch.setattr(GammaStableFrailty, "posterior_for_means", Frailty.posterior)
    assert_agree(actual, BB1().frailty_terms(params, block), block, 1e-5)


@pytest.mark.parametrize(
    ("copula", "params", "size"),
    [
        (Gaussian(), (0.0,), 20),
        (Gaussian(), (0.45,), 20),
        (Gaussian(), (0.98,), 20),
        (Gaussian(), (0.6,), 2),
        (Gaussian(), (-0.8,), 2),
        (NestedGaussian(), (0.3, 0.5), 6),
    ],
)
@pytest.mark.parametrize("width", [0.001, 0.01])
def test_narrow_normal_ranges(copula, params, size, width, monkeypatch):
    block = steps(copula, params, (size, 15), width)
    block = block._replace(subcluster=np.indices((size, 15))[0] // 2)
    actual = copula.terms(params, block)
    monkeypatch.setattr(normal_rectangles, "_NARROW", 0.0)
    expected = copula.terms(params, block)
    assert (actual.d_params[0] != expected.d_params[0]).any()
    assert_agree(actual, expected, block, 1e-6)


@pytest.mark.parametrize(
    ("copula", "params"),
    [
        (Student(), (0.5, 4.0)),
        (Plackett(), (0.1,)),
        (Plackett(), (1e7,)),
        (AliMikhailHaq(), (0.9,)),
        (Frank(), (-6.0,)),
        (Clayton(), (3e4,)),
        (GumbelHougaard(), (0.5,)),
    ],
)
def test_two_nodes_for_pairs_in_days(copula, params, monkeypatch):
    block = steps(copula, params, (2, 150), 0.002)
    assert interval_censoring._is_narrow_pair(block).sum() > 30
    actual = copula.terms(params, block)
    monkeypatch.setattr(interval_censoring, "_MOST_BEND", 0.0)
    assert_agree(actual, copula.terms(params, block), block, 1e-6)
