"""The shared frailties against integrals and series that share no code with them."""

import pickle
from functools import partial
from math import comb, lgamma

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from skcopula._copulas.dependence import Dependence
from skcopula._copulas.frailty.shared_families import shared_frailty
from skcopula._data.hazards import Hazards

EVENTS = np.array([[0, 0, 1, 3, 2, 40, 200.0], [0, 1, 0, 1, 1, 0, 1]])
HAZARD = np.array([[0.01, 2, 0.3, 1, 0.001, 30, 250], [0.02, 0.5, 0.001, 1, 0.1, 2, 3]])
FAMILIES = [("gamma", 0.7), ("lognormal", 0.7), ("stable", 0.7)]


def data(params):
    return EVENTS[: len(params)], HAZARD[: len(params)]


def family_of(name, params):
    return shared_frailty(name, len(params) == 2)


def log_prior(name, theta, y):
    if name == "gamma":
        return (y - np.exp(y) - np.log(theta)) / theta - lgamma(1 / theta)
    if name == "lognormal":
        return -(y**2) / 2 / theta - np.log(2 * np.pi * theta) / 2
    assert theta == 0.5  # Levy's distribution
    return -y / 2 - np.exp(-y) / 4 - np.log(4 * np.pi) / 2


def log_integral(name, params, events, hazard, upper=np.inf):
    """g by QUADPACK, between points that spread out from the mode."""
    powers = np.array([1, *params[1:]])

    def log_f(y):
        with np.errstate(over="ignore"):
            given = powers @ events * y - hazard @ np.exp(powers * y)
            return max(log_prior(name, params[0], y) + given, -1e200)

    mode = optimize.minimize_scalar(lambda y: -log_f(y), bounds=(-40, 40)).x
    steps, peak = 0.01 * 3.0 ** np.arange(11), log_f(mode)
    cuts = np.minimum(mode + np.concatenate([-steps[::-1], steps]), upper)
    total = sum(
        integrate.quad(lambda y: np.exp(log_f(y) - peak), a, b, epsabs=1e-14)[0]
        for a, b in zip(cuts[:-1], cuts[1:], strict=True)  # noqa: RUF007
    )
    return peak + np.log(total)


@pytest.mark.parametrize("alpha", [(), (0.4,), (-1.5,), (3.0,)])
@pytest.mark.parametrize(
    ("name", "theta"),
    [
        ("gamma", 0.1),
        ("gamma", 5),
        ("lognormal", 0.1),
        ("lognormal", 5),
        ("stable", 0.5),
    ],
)
def test_moments_match_quadpack(name, theta, alpha):
    params = (theta, *alpha)
    family, (events, hazard) = family_of(name, params), data(params)
    pairs = zip(events.T, hazard.T, strict=True)
    expected = [log_integral(name, params, *pair) for pair in pairs]
    assert_allclose(family.log_moment(params, events, hazard), expected, 0, 1e-9)
    assert_allclose(
        family.moment_terms(params, events, hazard).value, expected, 0, 1e-9
    )


def exact_moment(name, N, H, link):
    """log((-1)^N L^(N)(H)). The stable one follows from L' = -theta H^(theta - 1) L."""
    if name == "gamma":
        theta = mpmath.expm1(link)
        rising = sum(mpmath.log1p(i * theta) for i in range(N))
        return rising - (N + 1 / theta) * mpmath.log1p(theta * H)
    theta, moments = mpmath.exp(-link), [1]
    cumulants = [theta * H ** (theta - 1)]
    for k in range(1, N + 1):
        cumulants.append(cumulants[-1] * (k - theta) / H)
        ways = [comb(k - 1, j) for j in range(k)]
        terms = zip(ways, cumulants, moments[::-1], strict=False)
        moments.append(sum(way * cumulant * moment for way, cumulant, moment in terms))
    return mpmath.log(moments[N]) - H**theta


def exact_terms(function, H, link):
    """The value, the gradient and the Hessian's three entries."""
    with mpmath.workdps(80):
        point, step = (mpmath.mpf(H), mpmath.mpf(link) + mpmath.mpf("1e-30")), 1e-15
        orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
        return [float(mpmath.diff(function, point, k, h=step)) for k in orders]


def flat(terms):
    return np.array(
        [terms.value, *terms.gradient, *terms.hessian[[0, 0, 1], [0, 1, 1]]]
    )


@pytest.mark.parametrize("link", [0.0, 1e-9, 1e-3, 0.5, 2.0])
@pytest.mark.parametrize("name", ["gamma", "stable"])
@pytest.mark.slow
def test_closed_forms_and_derivatives_match_high_precision(name, link):
    family = shared_frailty(name)
    params = family.params_at([link])
    for N, H in [(0, 0.3), (1, 2.0), (2, 0.01), (5, 3.0), (17, 20.0), (3, 1e6)]:
        terms = family.moment_terms(params, np.array([[N]]), np.array([[H]]))
        function = partial(exact_moment, name, N)
        expected = exact_terms(function, H, family.link_values(params)[0])
        assert_allclose(flat(terms).ravel(), expected, 1e-8, 1e-12)


@pytest.mark.slow
def test_a_stable_cluster_beyond_the_closed_form_matches_high_precision():
    family = shared_frailty("stable")
    terms = family.moment_terms((np.exp(-0.3),), np.array([[130]]), np.array([[90.0]]))
    expected = exact_terms(partial(exact_moment, "stable", 130), 90.0, 0.3)
    assert_allclose(flat(terms).ravel(), expected, 1e-6)


@pytest.mark.parametrize("theta", [0.0, 1e-12, 1e-8, 1e-5, 0.04, 0.06, 3.0])
@pytest.mark.parametrize("name", ["gamma", "stable"])
def test_a_power_of_one_joins_the_two_processes(name, theta):
    """The joint integral then has the closed form, also at and near independence."""
    single, joint = shared_frailty(name), shared_frailty(name, True)
    (theta,) = single.params_at([theta])
    events, hazard = (
        np.array([[0, 1, 3.0], [1, 0, 1]]),
        np.array([[1, 2, 2], [0.5, 1, 1]]),
    )
    totals = events.sum(axis=0, keepdims=True), hazard.sum(axis=0, keepdims=True)
    expected = single.moment_terms((theta,), *totals)
    value, gradient, hessian = joint.moment_terms((theta, 1.0), events, hazard)
    assert_allclose(value, expected.value, 1e-9)
    assert_allclose(gradient[1:3], expected.gradient, 1e-6, 1e-7)
    assert_allclose(hessian[1:3, 1:3], expected.hessian, 1e-3, 1e-5)


def test_the_log_normal_at_independence_follows_the_heat_equation():
    """d/dtheta E f(y) = E f''(y) / 2, for f = exp(N y - H e^y)."""
    terms = shared_frailty("lognormal").moment_terms((0.0,), EVENTS[:1], HAZARD[:1])
    N, H = EVENTS[0], HAZARD[0]
    d = N - H
    first = (d**2 - H) / 2
    second = (d**4 - 6 * d**2 * H + 3 * H**2 - 4 * d * H - H) / 4 - first**2
    expected = [-H, -1 + 0 * H, first, 0 * H, -d - 0.5, second + first]
    assert_allclose(flat(terms)[:3], expected[:3], 1e-8)
    assert_allclose(flat(terms)[3:], expected[3:], 1e-4, 1e-6)


@pytest.mark.parametrize("alpha", [(), (0.6,), (-1.3,)])
@pytest.mark.parametrize(("name", "theta"), FAMILIES)
@pytest.mark.slow
def test_derivatives_are_those_of_the_value(name, theta, alpha):
    params = (theta, *alpha)
    family, (events, hazard), K = family_of(name, params), data(params), len(params)
    terms = family.moment_terms(params, events, hazard)
    for j, unit in enumerate(1e-4 * np.eye(2 * K)):
        up, down = (
            family.moment_terms(
                family.params_at(family.link_values(params) + shift[K:]),
                events,
                hazard * (1 + shift[:K, None]),
            )
            for shift in (unit, -unit)
        )
        step = 2e-4 * (hazard[j] if j < K else 1)
        assert_allclose(terms.gradient[j], (up.value - down.value) / step, 1e-5, 1e-6)
        assert_allclose(
            terms.hessian[j], (up.gradient - down.gradient) / step, 1e-4, 1e-5
        )


@pytest.mark.parametrize("alpha", [(), (0.6,)])
@pytest.mark.parametrize("name", ["gamma", "lognormal", "stable"])
@pytest.mark.slow
def test_posteriors_and_a_huge_cluster_match_quadpack(name, alpha):
    params = (0.5, *alpha)
    family, K = family_of(name, params), len(params)
    events = np.array([[0, 2, 5000.0], [0, 1, 1]])[:K]
    hazard = np.array([[0.05, 1, 4000], [0.1, 1, 2]])[:K]
    values = family.log_moment(params, events, hazard)
    means = family.posterior_mean(params, events, hazard)
    p = np.array([0.025, 0.5, 0.975])
    quantiles = family.posterior_quantile(params, events, hazard, p)
    log_z, weights = family.posterior_nodes(params, events, hazard)
    survival = (weights * np.exp(-np.exp(log_z))).sum(axis=1)
    for i, (N, H) in enumerate(zip(events.T, hazard.T, strict=True)):
        total, one = log_integral(name, params, N, H), np.eye(K)[0]
        others = [(N + one, H), (N, H + one), (N, H, np.log(quantiles[i]))]
        ratios = [np.exp(log_integral(name, params, *x) - total) for x in others]
        assert values[i] == pytest.approx(total, abs=1e-8)
        assert_allclose([means[i], survival[i], p[i]], ratios, 1e-7)


@pytest.mark.parametrize("alpha", [(), (0.0,), (0.5,), (-2.0,)])
@pytest.mark.parametrize("link", [0.0, 1e-12, 0.5, 4.0])
@pytest.mark.parametrize("name", ["gamma", "lognormal", "stable"])
def test_no_hazard_and_huge_ones_give_finite_terms(name, link, alpha):
    family = shared_frailty(name, bool(alpha))
    params = family.params_at([link, *alpha])
    events = np.array([[0, 0, 1, 0, 2.0], [0, 0, 1, 0, 0]])[: len(params)]
    hazard = np.array([[0, 0, 1e-30, 1e6, 1e12], [0, 1, 1, 1e6, 0]])[: len(params)]
    terms = family.moment_terms(params, events, hazard)
    assert all(np.isfinite(field).all() for field in terms)
    value = family.log_moment(params, events, hazard)
    assert value[0] == 0
    assert_allclose(value, terms.value, 1e-8, 1e-8)
    assert family.log_moment(params, events, hazard + np.inf).max() == -np.inf
    none = events[:, :0], hazard[:, :0]
    assert family.log_moment(params, *none).shape == (0,)
    assert family.posterior_mean(params, *none).shape == (0,)


def test_the_means_without_data_are_those_of_the_distributions():
    none = np.zeros((1, 1))
    for name, theta, mean in [
        ("gamma", 5.0, 1.0),
        ("lognormal", 5.0, np.exp(2.5)),
        ("stable", 0.9, np.inf),
        ("stable", 1.0, 1.0),
    ]:
        found = shared_frailty(name).posterior_mean((theta,), none, none)
        assert_allclose(found, mean, 1e-9)
    median = shared_frailty("stable").posterior_quantile((0.5,), none, none, 0.5)
    assert_allclose(median, stats.levy(scale=0.5).median(), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("process", [0, 1])
@pytest.mark.parametrize("alpha", [0.5, -2.0])
@pytest.mark.parametrize(("name", "theta"), [*FAMILIES, ("lognormal", 5), ("gamma", 5)])
def test_inverse_laplace_inverts_the_marginal_survival(name, theta, alpha, process):
    family, params = shared_frailty(name, True), (theta, alpha)
    target = -np.array([0, 1e-7, 0.01, 1, 5, 25, np.inf])
    hazard = np.zeros((2, len(target)))
    hazard[process] = family.inverse_laplace(params, target, process)
    found = family.log_moment(params, np.zeros_like(hazard), hazard)
    assert_allclose(found, target, 1e-8, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theta"), FAMILIES)
def test_draws_have_the_transform_and_the_rank_correlations(name, theta):
    family, params = shared_frailty(name), (theta,)
    hazards = family.sample(params, (2, 40_000), np.random.default_rng(0))
    expected = family.log_survival(params, np.array([[0.3], [0.5]]))
    share = np.mean((hazards[0] > 0.3) & (hazards[1] > 0.5))
    assert share == pytest.approx(np.exp(expected[0]), abs=0.01)
    tau, rho = stats.kendalltau(*hazards)[0], stats.spearmanr(*hazards)[0]
    assert tau == pytest.approx(family.kendall_tau(params), abs=0.012)
    assert rho == pytest.approx(family.spearman_rho(params), abs=0.018)


def test_a_block_is_summed_by_process():
    family, params = shared_frailty("gamma", True), (0.5, 2.0)
    block = Hazards(np.array([[0.2], [0.3], [0.4]]), np.array([[1], [1], [0]], bool))
    expected = log_integral("gamma", params, np.array([2, 0]), np.array([0.5, 0.4]))
    assert_allclose(family.terms(params, block).value, expected, 1e-9)


def test_names_and_values_are_checked_in_a_frailtys_words():
    with pytest.raises(ValueError, match="'gamma', 'stable', 'lognormal'"):
        shared_frailty("normal")
    with pytest.raises(
        ValueError, match="positive stable frailty needs 0 < theta <= 1"
    ):
        Dependence.given(shared_frailty("stable"), {"theta": 2}, 2)
    family = pickle.loads(pickle.dumps(shared_frailty("gamma", True)))
    assert Dependence.given(family, {"theta": 1, "alpha": -2}, 50).values == (1, -2)
    ends = Dependence(family, (0.0, 1.0)).boundaries(5)
    assert [*ends] == ["theta", "alpha"]
    assert not any("opula" in end.advice for end in ends.values())
