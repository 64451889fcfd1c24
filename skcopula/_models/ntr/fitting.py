"""Fit the NTR model: the baseline, the choice of sigma and theta, the posterior."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._combinations import Choice, require_sound
from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from .effects import selection
from .effects.adjusted_clocks import fit_adjusted_clocks
from .effects.case_mix import CaseMix
from .effects.clocks import GroupClocks
from .effects.fit_clocks import fit_clocks
from .effects.model import EffectsModel
from .effects.regression import fit_regression
from .effects.stable_process import Segments
from .effects.weighted_process import WeightedSegments
from .levy_copula.model import NTRModel
from .levy_copula.selection import Choices, best_candidate
from .process.kernel import Coupling
from .process.risk_table import Members, RiskTable
from .settings import Settings, baseline_spec, check_coupling
from .shared.baselines import make_processes, pooled_baseline
from .shared.bins import Bins
from .shared.hyperparameters import (
    Hyperparameters,
    Likelihood,
    Priors,
    ProcessLikelihood,
    integrate,
    mean_A_given_sigma,
)
from .shared.margin_clocks import log_jacobian, on_clocks
from .shared.mcmc import Chain, run_chain
from .shared.records import tally_members


class NTRFit(NamedTuple):
    """A fitted model, and what the estimator reports of it."""

    model: NTRModel | EffectsModel
    choices: Choices
    coupling: Coupling
    priors: Priors  # a chosen sigma counts as fixed
    log_marginal_likelihood: float
    chain: Chain | None


def fit_ntr(outcomes: Outcomes, staged: Hazards | None, settings: Settings) -> NTRFit:
    """`staged` holds the groups' clocks, if a margins step came before."""
    names = max(outcomes.covariate_names, default=())
    if names and settings.group_effects is False:
        require_sound(Choice.NTR | Choice.COVARIATES | Choice.NO_GROUP_EFFECTS)
    spec = baseline_spec(settings.baseline, outcomes, staged)
    rescaled = outcomes if staged is None else on_clocks(outcomes, staged)
    table, members = tally_members(rescaled)
    couplings = settings.couplings[: 1 if table.n_groups == 1 else None]
    check_coupling(couplings[0], table)

    pooled, bins = pooled_baseline(spec, table), Bins.at_quantiles(table)
    # A copy, since the caller may go on to use or change a lifelines fitter.
    spec_copy, proper = deepcopy(spec), len(settings.couplings) > 1
    sigmas, priors = settings.sigmas, settings.priors
    choices = Choices(table, spec_copy, pooled, bins, sigmas, couplings, priors, proper)
    if names:
        return _fit_with_covariates(choices, settings, members, names)
    if _has_effects(settings, table, staged):
        clocks = fit_clocks(table, pooled)
        return _fit_with_effects(choices, settings, clocks, Segments.cut(table, clocks))
    priors, coupling = choices.choose(choices.scores().sum(axis=2))
    processes = make_processes(table, spec, pooled, coupling)
    likelihood = ProcessLikelihood(processes)
    posterior, log_evidence, chain = _infer(likelihood, priors, settings)
    if staged is not None:
        assert staged.log_hazard is not None
        log_evidence += log_jacobian(rescaled, staged.log_hazard, len(processes) > 1)
    model = NTRModel(processes, posterior, bins)
    return NTRFit(model, choices, coupling, priors, log_evidence, chain)


def _has_one_event_time(table: RiskTable) -> bool:
    """Whether the events all tie. A smooth clock then steepens without end."""
    times = table.time[table.event]
    return bool(table.count @ table.event > 1 and times.min() == times.max())


def _has_effects(settings: Settings, table: RiskTable, staged: Hazards | None) -> bool:
    obstacle = None
    if staged is not None:
        obstacle = "after a SurvivalMargins step, each group's margin is its clock"
    elif table.n_groups == 1:
        obstacle = "there is only one group"
    elif not table.event.any():
        obstacle = "no group has an event"
    elif _has_one_event_time(table):
        obstacle = "all the events are at one time"
    if obstacle and settings.group_effects:
        raise ValueError(
            f"group_effects=True cannot fit the groups' clocks: {obstacle}. Pass "
            "group_effects='auto', which then leaves them out."
        )
    return not obstacle and settings.group_effects is not False


def _fit_with_covariates(
    choices: Choices, settings: Settings, members: Members, names: tuple[str, ...]
) -> NTRFit:
    """The coefficients come first, and the groups' curves are fitted given them."""
    if not choices.table.event.any():
        raise ValueError(
            "No group has an event, so the formula's coefficients cannot be estimated. "
            "Check event= and event_value=, or leave the formula out."
        )
    if _has_one_event_time(choices.table):
        raise ValueError(
            "All the events are at one time, so the groups' clocks, on which the "
            "formula's covariates act, cannot be fitted. Use finer times, or leave "
            "the formula out."
        )
    table, (record, count, x) = choices.table, members
    regression = fit_regression(table, members, names)
    # The clocks' likelihood is linear in r, so a record's mean serves its members.
    risk = regression.relative_hazard(x)
    total = np.bincount(record, count * risk)
    table = replace(table, risk=total / table.count)
    term = regression.leading_term(x[:, risk.argmax()])
    clocks = fit_adjusted_clocks(table, choices.pooled, term)
    segments = WeightedSegments.of(table, clocks, members, risk)
    fit = _fit_with_effects(replace(choices, table=table), settings, clocks, segments)
    means = np.array([np.bincount(record, count * risk * row) / total for row in x])
    case_mix = CaseMix.of(table, means - regression.center[:, None], clocks)
    model = fit.model
    assert isinstance(model, EffectsModel)
    return fit._replace(model=replace(model, regression=regression, case_mix=case_mix))


def _fit_with_effects(
    choices: Choices, settings: Settings, clocks: GroupClocks, segments: Segments
) -> NTRFit:
    table, priors = choices.table, settings.priors
    resampled = None
    if settings.sigmas and len(settings.sigmas) > 1:
        sigma = np.array(selection.SIGMAS)
        scores = selection.held_out_scores(table, clocks, sigma)
        winner = best_candidate((scores @ table.count)[None])[1]
        priors = priors._replace(sigma=selection.SIGMAS[winner])
        resampled = sigma, selection.selection_probabilities(scores, table.count)
    elif settings.sigmas:
        priors = priors._replace(sigma=settings.sigmas[0])
    posterior, log_evidence, chain = _infer(segments, priors, settings)
    sigma, weight = resampled or (posterior.sigma, posterior.weight)
    A = mean_A_given_sigma(segments, priors, sigma)[..., None]
    # The clocks' draws hold the uncertainty of the overall rate, so A adds none.
    reselected = Hyperparameters(sigma, weight, A, np.ones(A.shape))
    model = EffectsModel(clocks, segments, posterior, reselected, choices.bins)
    return NTRFit(model, choices, Coupling(0.0), priors, log_evidence, chain)


def _infer(
    likelihood: Likelihood, priors: Priors, settings: Settings
) -> tuple[Hyperparameters, float, Chain | None]:
    """The posterior of sigma and A, the log marginal likelihood, and any chain."""
    posterior, log_evidence = integrate(likelihood, priors)
    if not (size := settings.chain_size):
        return posterior, log_evidence, None
    rng, verbose = settings.rng, settings.verbose
    chain = run_chain(likelihood, priors, posterior, *size, rng, verbose)
    return chain.hyperparameters(), log_evidence, chain
