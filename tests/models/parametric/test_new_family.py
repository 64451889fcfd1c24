"""A family is one file. This one adds Farlie, Gumbel and Morgenstern's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skcopula import ClusteredSurvivalModel
from skcopula._copulas.base import Copula
from skcopula._copulas.likelihood_terms import Terms
from skcopula._data.hazards import HazardGradient
from skcopula._models.parametric.wide import BaseSurvivalCopula
from skcopula._parameters import REAL, Link
from skcopula.exceptions import ExtrapolationWarning


class Morgenstern(Copula):
    """C(u, v) = uv (1 + theta (1 - u)(1 - v)), with a Kendall's tau of 2 theta / 9.

    With a_j = 1 - (1 + e_j) u_j, l = log(1 + theta a_1 a_2) - H_1 - H_2.
    """

    name = "Morgenstern"
    links = {"theta": REAL.within(-1.0, 1.0)}
    ranges = {"theta": "-1 <= theta <= 1"}
    regression_link = Link(np.tanh, np.arctanh, lambda at: 1 - np.tanh(at) ** 2)
    max_members = 2

    def admits(self, name, value):
        return abs(value) <= 1

    def _terms(self, params, block):
        scaled = (1 + block.event) * np.exp(-block.cumulative)
        product = (1 - scaled).prod(axis=0)
        total = 1 + params[0] * product
        gradient = params[0] * scaled * (1 - scaled[::-1]) / total - 1
        value = np.log(total) - block.cumulative.sum(axis=0)
        return Terms(value, [product / total], HazardGradient(gradient))

    def _sample(self, params, shape, rng):
        u, p = rng.random(shape)
        tilt = 1 + params[0] * (1 - 2 * u)
        return -np.log([u, 2 * p / (tilt + np.sqrt(tilt**2 - 4 * (tilt - 1) * p))])

    def kendall_tau(self, params):
        return 2 * params[0] / 9


class MorgensternCopula(BaseSurvivalCopula):
    _family = Morgenstern()


def test_it_gets_intervals_truncation_and_regression_from_the_core():
    margins = [stats.weibull_min(1.5, scale=scale) for scale in (2, 4)]
    truth = MorgensternCopula.from_params(0.6, margins)
    time = truth.sample(3000, random_state=0)[:, ::2]
    time = time[(time > 0.5).all(axis=1)]
    records = pd.DataFrame({"left": np.floor(2 * time.ravel()) / 2, "entry": 0.5})
    records = records.assign(
        right=records["left"] + 0.5, cluster=records.index // 2, slow=records.index % 2
    )
    model = ClusteredSurvivalModel(
        MorgensternCopula(), "slow", time=("left", "right"), entry="entry"
    ).fit(records)
    table = model.summary(level=0.999)
    for name, value in {"theta": 0.6, "slow": -1.5 * np.log(2)}.items():
        assert table.loc[name, "lower"] < value < table.loc[name, "upper"]
        assert table.loc[name, "se"] < 0.1
    with pytest.warns(ExtrapolationWarning, match="before the first entry, at 0.5"):
        lower, upper = model.predict_interval(records[:2], 2.0, level=0.999)
    assert lower.item() < truth.predict_survival([[2, 2]]).item() < upper.item()
    assert truth.spearman_rho_ == pytest.approx(0.6 / 3)
