"""Schoenfeld residuals, and score tests of proportional hazards in Cox margins.

Under the alternative a coefficient is b + c g(t). With the Schoenfeld residuals r_k and
the covariates' variances V_k in the risk sets, at the event times t_k, c = 0 has

    score        U = sum_k g(t_k) r_k
    information  I = I_cc - I_cb I_bb^-1 I_bc,
                 I_bb = sum_k V_k,  I_cb = sum_k g(t_k) V_k,  I_cc = sum_k g(t_k)^2 V_k

and U' I^-1 U is chi-square. The robust test puts sum_i U_i U_i' in place of I, for the
clusters' shares U_i of the score. Source: Grambsch and Therneau (1994).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from ..._data.outcomes import MarginData, Outcomes
from ..._data.weights import are_counts
from ..._margins.collection import Margins
from ..._margins.nonparametric.cox import CoxMargin
from ..._margins.nonparametric.kaplan_meier import has_intervals
from ..._margins.registry import fit_margins
from ..._numerics.optimize import invert_information
from ..._utils import Array, Index
from ..fit.result import Result
from ..nonparametric.product_limit import product_limit_factors
from ..uncertainty.replicates import quietly
from ..uncertainty.sandwich import weighted_products
from .episodes import record_weights, serving_episodes
from .residuals import identified_alone

_TRANSFORMS = ["km", "identity", "log"]
# Score residuals understate the variance where clusters are few. Each is then left out
# in turn, up to so many clusters, and so many clusters times records.
_MOST_LEFT_OUT, _MOST_WORK = 500, 5e7


def transform_time(transform: object, data: MarginData, times: Array) -> Array:
    """g(t). For "km" it is the share of the sample that has failed before then."""
    if not isinstance(transform, str) or transform not in _TRANSFORMS:
        raise ValueError(
            f"transform={transform!r} is not known. Use one of {_TRANSFORMS}."
        )
    if transform != "km":
        return np.log(times) if transform == "log" else times
    knots, factors = product_limit_factors(
        data.time, data.event, data.frequencies, data.entry
    )
    # An early risk set that empties would leave g at 1 for all who enter later.
    survival = np.append(1.0, np.where(factors > 0, factors, 1.0).cumprod())
    return 1 - survival[np.searchsorted(knots, times)]


def cox_margins(result: Result, request: str) -> Margins:
    """The fit's margins if they maximise the partial likelihood, or else such ones."""
    margins, outcomes = result.model.known_margins, result.outcomes
    if result.has_spells:
        raise ValueError(
            f"{request} fits Cox's model alone, but a frailty model's hazards are "
            "proportional only given the frailty. Read the row 'proportional hazards' "
            "of check_assumptions(), which allows for that."
        )
    if result.model.has_common_hazard:
        raise ValueError(
            f"{request} fits Cox's model alone, but the formula acts on a member's own "
            "shock, which is only a part of its hazard. Read the row 'proportional "
            "hazards' of check_assumptions(), which allows for that."
        )
    if not any(margins.covariate_names):
        raise ValueError(
            f"{request} is about the effects of covariates, and this model has none. "
            "Pass a fitted CopulaRegressor or ClusteredSurvivalModel."
        )
    if result.model.terminal and result.model.copula.links:
        raise ValueError(
            f"{request} takes censoring to be independent, which under terminal= it is "
            "not, so it would find a drift where the margins have none. Compare the "
            "fit by aic_ with one that is stratified by the covariate in doubt, or "
            "test the cause-specific hazards with IndependenceCopula."
        )
    samples = [data for _, data in outcomes.by_margin(margins.shared)]
    if any(map(has_intervals, samples)):
        raise ValueError(
            f"{request} reads exact and right-censored times only, and these data have "
            "intervals. Compare the fit with one that is stratified by the covariate "
            "in doubt."
        )
    if not all(identified_alone(result)):
        raise ValueError(
            f"{request} fits Cox's model alone, which entry times bias if whole "
            "clusters are truncated. Read the row 'proportional hazards' of "
            "check_assumptions(), which allows for that. If members were lost one by "
            "one, pass truncation='member'."
        )
    if not all(isinstance(m, CoxMargin) and not m.penalized for m in margins.margins):
        with quietly():
            margins = fit_margins("cox", outcomes, shared=margins.shared)
    if margins.separated or not all(margin.converged for margin in margins.margins):
        raise ValueError(
            f"{request} needs finite hazard ratios, but a covariate separates the "
            "events from the censored times. Drop it, or merge its levels."
        )
    return margins


def _units_left_out(outcomes: Outcomes) -> Array | None:
    """The weight that each cluster loses in a jackknife; None for no jackknife."""
    size = outcomes.total_weight
    if round(size) > _MOST_LEFT_OUT or size * len(outcomes.time) > _MOST_WORK:
        return None
    if outcomes.sampling:
        return outcomes.weight
    return np.ones(outcomes.n_clusters) if are_counts(outcomes.weight) else None


class TimeTrendScores(NamedTuple):
    """The scores of every c at 0, with the coefficients b profiled out."""

    score: Array
    by_cluster: Array  # (p, n): how each moves it, per unit of weight
    information: Array
    outcomes: Outcomes

    @classmethod
    def of(
        cls, margins: Margins, outcomes: Outcomes, transform: str
    ) -> TimeTrendScores:
        """Score Cox margins on the data that they were fitted to."""
        scores, by_cluster, informations = [], [], []
        units = _units_left_out(outcomes)
        for margin, where, data in serving_episodes(margins, outcomes):
            assert isinstance(margin, CoxMargin)
            likelihood, params = margin.partial_likelihood(data), margin.params
            sets = likelihood.sets
            g = transform_time(transform, data, sets.times)
            has_events = sets.n_events > 0
            factor = np.zeros(len(has_events))
            factor[has_events] = g - np.average(g, weights=sets.n_events[has_events])
            factor /= np.abs(factor).max() if np.ptp(g) else np.inf
            cross = likelihood.information(params, factor)  # I_cb
            explained = cross @ margin.inverse_information
            residuals = likelihood.score_residuals(params, factor)
            residuals -= explained @ likelihood.score_residuals(params)
            scores.append(score := residuals @ data.frequencies)
            weight = record_weights(outcomes, where)
            by_cluster.append(outcomes.sum_by_cluster(residuals * weight, where))
            factors = np.array([factor, np.ones_like(factor)])
            cluster = outcomes.cluster[where]
            for i, unit in enumerate(() if units is None else units):
                rest = np.maximum(
                    data.frequencies - unit * weight * (cluster == i), 0.0
                )
                of_c, of_b = likelihood.reweighted_scores(params, factors, rest)
                by_cluster[-1][:, i] = (score - of_c + explained @ of_b) / unit
            whole = likelihood.information(params, factor**2)
            informations.append(whole - explained @ cross)
        information = block_diag(*informations)
        return cls(np.concatenate(scores), np.vstack(by_cluster), information, outcomes)

    def test(self, columns: list[int], robust: bool) -> tuple[float, float]:
        """The statistic and p-value of some coefficients; NaN if it has no variance."""
        outcomes, shares, size = self.outcomes, self.by_cluster[columns], len(columns)
        weight = outcomes.weight_or_ones
        score = self.score[columns]
        variance = self.information[np.ix_(columns, columns)]
        if variance.diagonal().min() < 1e-10 * weight.mean() * np.mean(
            record_weights(outcomes, slice(None))
        ):
            return np.nan, np.nan
        if not robust:
            statistic = score @ invert_information(variance) @ score
            return statistic, stats.chi2.sf(statistic, size)
        counted = outcomes.sampling or weight.min() < 1
        n_clusters = outcomes.n_clusters if counted else weight.sum()
        squares = weighted_products(shares, outcomes)
        statistic = score @ invert_information(squares) @ score
        # Its distribution under Hotelling's test, which tends to the chi-square.
        distribution = stats.beta(size / 2, (n_clusters - size) / 2)
        return statistic, distribution.sf(statistic / n_clusters)


class SchoenfeldResiduals(NamedTuple):
    """One coefficient's scaled Schoenfeld residuals, whose mean at t is b(t).

    For d events, they are b + d I_bb^-1 r_k.
    """

    where: Index  # the positions of the records that failed
    values: Array
    estimate: float
    sample: MarginData  # all that the margin was fitted to

    @classmethod
    def of(
        cls, margins: Margins, outcomes: Outcomes, column: int
    ) -> SchoenfeldResiduals:
        """Those of a position among the margins' parameters."""
        for margin, where, data in serving_episodes(margins, outcomes):  # noqa: B007
            assert isinstance(margin, CoxMargin)
            if column < len(margin.params):
                break
            column -= len(margin.params)
        assert isinstance(margin, CoxMargin)
        raw = margin.partial_likelihood(data).schoenfeld_residuals(margin.params)
        n_events = data.frequencies @ data.event
        scaled = n_events * margin.inverse_information[column] @ raw[:, data.event]
        estimate, scale = margin.params[column], margin.scale[column]
        events = np.arange(len(outcomes.time))[where][data.event]
        return cls(events, (estimate + scaled) / scale, estimate / scale, data)
