"""The k-th failure of a cluster, against brute force and closed forms."""

import mpmath
import numpy as np
import order_support as brute
import pandas as pd
import pytest
from order_support import assert_kth_failure, matching
from scipy import stats

import skcopula as sk
from skcopula._inference.lifetimes.order_statistics import OrderStatistics

TIMES = np.array([0.0, 0.05, 0.2, 0.45, 0.7, 1.0, 1.4, 2.2, 4.0])
MATRIX = np.array([1, -0.7, 0.6, 0.8, -0.3])[:, None] * [1, -0.7, 0.6, 0.8, -0.3] * 0.8
np.fill_diagonal(MATRIX, 1.0)
CLUSTERS = {
    "independence": (sk.IndependenceCopula, brute.independence, {}),
    "Clayton": (sk.ClaytonSurvivalCopula, brute.clayton, {"theta": 2.0}),
    "Gumbel": (sk.GumbelHougaardCopula, brute.gumbel, {"theta": 0.5}),
    "Frank": (sk.FrankCopula, brute.frank, {"theta": 5.0}),
    "Joe": (sk.JoeCopula, brute.joe, {"theta": 2.0}),
    "BB1": (sk.BB1Copula, brute.bb1, {"theta": 0.8, "delta": 1.4}),
    "Gaussian": (sk.GaussianCopula, brute.gaussian, {"theta": 0.6}),
}
PAIRS = CLUSTERS | {
    "negative Frank": (sk.FrankCopula, brute.frank, {"theta": -4.0}),
    "negative Gaussian": (sk.GaussianCopula, brute.gaussian, {"theta": -0.5}),
    "Student": (sk.StudentCopula, brute.student, {"theta": 0.5, "df": 3.0}),
    "Plackett": (sk.PlackettCopula, brute.plackett, {"theta": 4.0}),
    "AMH": (sk.AliMikhailHaqCopula, brute.ali_mikhail_haq, {"theta": -0.7}),
    "shocks": (sk.MarshallOlkinCopula, brute.shocks, {"theta": 0.4}),
    **{
        f"rotated {angle}": (
            sk.ClaytonSurvivalCopula,
            brute.rotated_clayton,
            {"theta": 1.5, "rotation": angle},
        )
        for angle in (90, 180, 270)
    },
}


def build(family, scales, **options):
    """A model with Weibull margins, and lifetimes drawn by brute force."""
    estimator, draw, params = family
    margins = [stats.weibull_min(1.3, scale=scale) for scale in scales]
    model = estimator.from_params(
        **{"theta": None, **params}, margins=margins, **options
    )
    uniforms = draw(len(scales), np.random.default_rng(0), **params)
    return model, np.asarray(scales) * (-np.log(uniforms)) ** (1 / 1.3)


def wide(left, right):
    """One cluster's history: exact if the ends agree, and unknown if (0, inf)."""
    ends = {}
    for j, pair in enumerate(zip(left, right, strict=True)):
        known = pair != (0, np.inf)
        ends[f"lower_{j + 1}"], ends[f"upper_{j + 1}"] = pair if known else [np.nan] * 2
    return pd.DataFrame([ends])


def check(model, lifetimes, ranks, left=None, right=None):
    given = None
    if left is not None:
        given, lifetimes = wide(left, right), matching(lifetimes, left, right)
    for k in ranks:
        survival = model.predict_distribution(failures=k, given=given).survival(TIMES)
        assert_kth_failure(survival, lifetimes, k, TIMES)


@pytest.mark.parametrize("name", PAIRS)
def test_pairs(name):
    model, lifetimes = build(PAIRS[name], [1.0, 1.3])
    check(model, lifetimes, [1, -1])
    for left, right in [
        ([0.3, 0.6], [np.inf, np.inf]),
        ([0.6, 0.3], [0.6, np.inf]),
        ([0.0, 0.4], [np.inf, 1.2]),
        ([0.3, 0.0], [1.5, 1.2]),
        ([0.3, 0.8], [1.5, 0.8]),
    ]:
        check(model, lifetimes, [1, 2], left, right)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLUSTERS)
def test_clusters(name):
    model, lifetimes = build(CLUSTERS[name], [1, 1, 1, 0.8, 0.8, *np.linspace(1, 2, 7)])
    check(model, lifetimes, [1, 2, 6, -2, -1])
    left = [0.6, 0.1, 0.0, 0.1, 0.1, 0.3, *[0.0] * 6]
    right = [0.6, 1.5, 2.0, *[np.inf] * 9]
    check(model, lifetimes, [1, 2, 4, 8, -1], left, right)


@pytest.mark.slow
def test_a_matrix_of_either_sign():
    family = sk.GaussianCopula, brute.gaussian, {"theta": MATRIX}
    model, lifetimes = build(family, np.linspace(1, 2, 5), structure="unstructured")
    check(model, lifetimes, [1, 2, 3, 4, 5])
    check(model, lifetimes, [2, 4], [0.6, 0.3, 0, 0.2, 0], [0.6, 3, *[np.inf] * 3])


@pytest.mark.slow
def test_a_large_matrix_is_refused_but_for_the_first_and_the_last():
    family = sk.GaussianCopula, brute.gaussian, {"theta": 0.5 + 0.5 * np.eye(9)}
    model, lifetimes = build(family, np.ones(9), structure="unstructured")
    with pytest.raises(ValueError, match=r"at most 8 .* not 9.*failures=1"):
        model.predict_distribution(failures=4)
    check(model, lifetimes, [1, -1])


def test_a_common_shock_keeps_its_atom():
    model, lifetimes = build(PAIRS["shocks"], [1.0, 1.0])
    times, given = np.array([0.5, 0.7 - 1e-9, 0.7, 1.5]), [[0.7, 1, 0.2, 0]]
    near = lifetimes[(np.abs(lifetimes[:, 0] - 0.7) < 0.02) & (lifetimes[:, 1] > 0.2)]
    near = near / near[:, :1] * 0.7  # a tie stays one
    for k in (1, 2):
        survival = model.predict_distribution(failures=k, given=given).survival(times)
        assert_kth_failure(survival, near, k, times)
    assert np.ravel(survival)[2] < 0.6


def alike(d, k, family, theta, H):
    """P(fewer than k of d fail) from j members' joint survival, with 150 digits."""
    with mpmath.workdps(150):
        least, laplace = d - k + 1, family(theta, H)
        return float(
            sum(
                (-1) ** (j - least)
                * mpmath.binomial(j - 1, least - 1)
                * mpmath.binomial(d, j)
                * laplace(j)
                for j in range(least, d + 1)
            )
        )


def clayton(theta, H):
    theta = mpmath.mpf(theta)
    return lambda j: (1 + j * mpmath.expm1(theta * H)) ** (-1 / theta)


def gumbel(theta, H):
    return lambda j: mpmath.exp(-(mpmath.mpf(j) ** theta) * H)


def frank(theta, H):
    def laplace(j):
        ratio = mpmath.expm1(-theta * mpmath.exp(-H)) / mpmath.expm1(-theta)
        return -mpmath.log1p(mpmath.expm1(-theta) * ratio**j) / theta

    return laplace


def joe(theta, H):
    one = 1 - (-mpmath.expm1(-H)) ** theta
    return lambda j: -mpmath.expm1(mpmath.log1p(-(one**j)) / theta)


@pytest.mark.parametrize(
    ("estimator", "laplace", "theta"),
    [
        (sk.ClaytonSurvivalCopula, clayton, 0.05),
        (sk.ClaytonSurvivalCopula, clayton, 30.0),
        (sk.GumbelHougaardCopula, gumbel, 0.97),
        (sk.GumbelHougaardCopula, gumbel, 0.1),
        (sk.FrankCopula, frank, 20.0),
        (sk.JoeCopula, joe, 1.5),
    ],
)
@pytest.mark.parametrize("k", [3, pytest.param(100, marks=pytest.mark.slow), 200])
def test_200_members_keep_their_digits_in_both_tails(estimator, laplace, theta, k):
    model = estimator.from_params(theta, [stats.expon()] * 200)
    times = [1e-6, 0.02, 0.7, 3.0, 40.0]
    exact = np.array([alike(200, k, laplace, theta, time) for time in times])
    survival = np.ravel(model.predict_distribution(failures=k).survival(times))
    assert survival == pytest.approx(exact, rel=1e-7, abs=1e-280)
    assert 1 - survival == pytest.approx(1 - exact, rel=1e-4, abs=3e-16)


@pytest.mark.parametrize("name", ["Clayton", "Gaussian", "independence"])
def test_the_ranks_add_up_to_the_members(name):
    """The k-th failures are the lifetimes in another order."""
    model, _ = build(CLUSTERS[name], np.linspace(1, 3, 14))
    given = wide([0.5, 0.2, 0.1, *np.linspace(0, 1, 11)], [0.5, 0.9, 3, *[np.inf] * 11])
    members = np.asarray(model.predict_distribution(given=given).survival(TIMES))
    ranks = [model.predict_distribution(failures=k, given=given) for k in range(1, 15)]
    total = sum(np.ravel(rank.survival(TIMES)) for rank in ranks)
    assert total == pytest.approx(members.sum(axis=0), abs=1e-8)


@pytest.fixture(scope="module")
def study():
    """Clusters of 3 to 9, with nested units, covariates and strata; times in days."""
    rng, sizes = np.random.default_rng(1), np.tile(np.arange(3, 10), 12)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    place = np.concatenate([np.arange(size) for size in sizes])
    unit, size = place // 3, len(cluster)
    score = rng.normal(size=len(sizes))[cluster] + rng.normal(size=size)
    score += rng.normal(size=3 * len(sizes))[3 * cluster + unit]
    x, site = rng.normal(size=size), np.where(place % 2, "north", "south")
    time = np.ceil(-300 * stats.norm.logsf(score / 3**0.5) * np.exp(-0.4 * x))
    columns = {"cluster": cluster, "unit": unit, "x": x, "site": site}
    columns |= {"w": cluster % 2, "time": np.minimum(time, 900), "event": time < 900}
    return pd.DataFrame(columns)


DAYS = np.array([20.0, 90, 150, 260, 400, 700])
GRID = np.arange(0.0, 901)


def check_table(model, records, draw, marginal):
    """Lifetimes are read off each record's own curve, to the day."""
    records = records.assign(time=np.resize([0, 60, 30, 120, 0], len(records)), event=0)
    curves = np.asarray(marginal(records))
    asked = {
        (k, given): model.predict_distribution(records, failures=k, given=given)
        for k in (1, 3, -1)
        for given in (False, True)
    }
    answers = {key: kth.survival(DAYS) for key, kth in asked.items()}
    for label, rows in records.reset_index().groupby("cluster"):
        pairs = zip(curves[rows.index], draw(rows).T, strict=True)
        days = np.column_stack([np.searchsorted(-curve, -u) for curve, u in pairs])
        histories = {False: days, True: days[(days > rows["time"].values).all(axis=1)]}
        for (k, given), survival in answers.items():
            assert_kth_failure(survival.loc[label], histories[given], k, DAYS)


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["weibull", "cox"])
def test_covariates_strata_and_theta_by_covariates(study, margins):
    copula, rng = sk.ClaytonSurvivalCopula(margins=margins), np.random.default_rng(2)
    model = sk.ClusteredSurvivalModel(copula, "x", strata="site", dependence="w")
    model.fit(study)

    def draw(rows):
        return brute.clayton(len(rows), rng, model.predict_theta(rows).iloc[0])

    records = study[study["cluster"].isin([0, 5, 6])]
    check_table(
        model, records, draw, lambda X: model.predict_survival_function(X, GRID)
    )


@pytest.mark.slow
def test_subclusters(study):
    copula, rng = sk.GaussianCopula(margins="weibull"), np.random.default_rng(3)
    model = sk.ClusteredSurvivalModel(copula, "x", subcluster="unit").fit(study)

    def draw(rows):
        unit = rows["unit"].to_numpy()
        matrix = np.where(unit == unit[:, None], model.subcluster_theta_, model.theta_)
        np.fill_diagonal(matrix, 1.0)
        return brute.gaussian(len(unit), rng, matrix)

    records = study[study["cluster"].isin([1, 4, 6])]
    check_table(
        model, records, draw, lambda X: model.predict_survival_function(X, GRID)
    )


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["gamma", "stable", "lognormal"])
def test_shared_frailties(study, distribution):
    model = sk.SharedFrailtyModel("x", distribution=distribution).fit(study)
    theta, rng = model.theta_, np.random.default_rng(4)
    frailty = {
        "gamma": lambda: rng.gamma(1 / theta, theta, brute.N),
        "stable": lambda: brute.stable(theta, rng),
        "lognormal": lambda: rng.lognormal(0, theta**0.5, brute.N),
    }[distribution]()

    def draw(rows):
        # The Laplace transform, by the draws, turns them into uniform variates.
        hazards = rng.standard_exponential((brute.N, len(rows))) / frailty[:, None]
        grid = np.geomspace(1e-6, 1e4, 200)
        laplace = [np.exp(-hazard * frailty).mean() for hazard in grid]
        return np.interp(np.log(hazards), np.log(grid), laplace)

    records = study[study["cluster"].isin([0, 6])]
    check_table(
        model, records, draw, lambda X: model.predict_survival_function(X, GRID)
    )


def test_a_cluster_that_is_too_small_is_named(study):
    model = sk.ClusteredSurvivalModel(sk.IndependenceCopula(margins="weibull"))
    records = study[:12].assign(cluster=lambda X: "pump " + X["cluster"].astype(str))
    for k in (4, -4):
        with pytest.raises(ValueError, match="pump 0"):
            model.fit(study).predict_distribution(records, failures=k)


def test_a_subjects_spells_are_no_members():
    records = sk.datasets.load_cgd().frame
    roles = {"entry": "tstart", "time": "tstop", "event": "status", "cluster": "id"}
    model = sk.SharedFrailtyModel("treat", **roles).fit(records)
    with pytest.raises(ValueError, match="spells"):
        model.predict_distribution(records, failures=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["copula", "frailty"])
def test_the_tangent_gives_the_interval_of_plain_differences(study, kind, monkeypatch):
    model = sk.SharedFrailtyModel("x")
    if kind == "copula":
        model = sk.ClusteredSurvivalModel(sk.FrankCopula(margins="cox"), "x")
    records = study[3:12]
    records = records.assign(
        time=records["time"].clip(upper=200), event=lambda X: X["time"] < 200
    )
    model.fit(study)

    def interval():
        last = model.predict_distribution(records, failures=-1, given=True)
        return np.array(last.mean(horizon=700, level=0.95, errors="sandwich"))

    linear = interval()
    monkeypatch.setattr(OrderStatistics, "near", lambda self, model: self)
    plain = interval()
    assert (linear != plain).any()
    assert linear - linear[0] == pytest.approx(plain - plain[0], rel=1e-3)
