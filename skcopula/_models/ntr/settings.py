"""Check the NTR model's parameters and the size of its data."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._data.hazards import Hazards
from ..._data.outcomes import Outcomes
from ..._data.size_limits import check_size
from ..._data.wide_format.pipeline_table import carries_log_hazards
from ..._utils import as_generator, check_count, check_level
from .levy_copula.selection import COUPLINGS, SIGMAS
from .process.kernel import SMALLEST_THETA, Coupling
from .process.parameters import check_intensity, check_sigma, check_theta, is_number
from .process.risk_table import RiskTable
from .shared.hyperparameters import Priors

MAX_MCMC_STEPS = 1_000_000_000
MAX_DRAWS = 1_000_000


class Settings(NamedTuple):
    """An estimator's parameters, checked."""

    sigmas: tuple[float, ...] | None  # the candidates; None if sigma has its prior
    couplings: tuple[Coupling, ...]
    priors: Priors
    baseline: Any
    chain_size: tuple[int, int] | None
    rng: np.random.Generator
    verbose: bool | int
    group_effects: bool | None  # None asks for them wherever they can be fitted


def read_settings(estimator: Any) -> Settings:
    """Check all the parameters that do not depend on the data."""
    theta = estimator.theta
    return Settings(
        sigma_candidates(estimator.sigma),
        COUPLINGS if _is_word(theta, "auto") else (check_theta(theta, " or 'auto'"),),
        read_priors(estimator.A, estimator.sigma_prior, estimator.A_prior),
        estimator.baseline,
        chain_size(estimator.inference, estimator.n_iter, estimator.n_inner),
        as_generator(estimator.random_state),
        estimator.verbose,
        wants_effects(estimator.group_effects, theta),
    )


def wants_effects(group_effects: Any, theta: Any) -> bool | None:
    """Whether groups get their own clocks; None if the data are to decide."""
    if _is_word(group_effects, "auto"):
        return None if _is_word(theta, "auto") else False
    if not isinstance(group_effects, bool | np.bool_):
        raise ValueError(
            f"group_effects={group_effects!r} is not known. Use 'auto', True or False."
        )
    if group_effects and not _is_word(theta, "auto") and theta != 0:
        raise ValueError(
            f"theta={theta!r} makes the groups jump at the same times, and with "
            "group_effects=True each runs on a clock of its own. Pass theta='auto', "
            "or group_effects=False."
        )
    return bool(group_effects)


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def sigma_candidates(sigma: Any) -> tuple[float, ...] | None:
    """The values to choose sigma from; None if it has its prior."""
    if _is_word(sigma, "auto"):
        return SIGMAS
    if sigma is None:
        return None
    other = ", 'auto' to choose it, or None to integrate over sigma_prior"
    return (check_sigma(sigma, other),)


def _mean_and_variance(value: Any, name: str) -> tuple[float, float]:
    numbers = list(value) if isinstance(value, tuple | list | np.ndarray) else []
    if len(numbers) != 2 or not all(map(is_number, numbers)):
        raise ValueError(
            f"{name} must be two numbers, a mean and a variance; got {value!r}."
        )
    return float(numbers[0]), float(numbers[1])


def read_priors(A: Any, sigma_prior: Any, A_prior: Any) -> Priors:
    """The priors, with sigma still free."""
    if A is not None:
        A = check_intensity(A, ", or None to integrate over A_prior")
    mean, variance = _mean_and_variance(sigma_prior, "sigma_prior")
    if not 0 < mean < 1:
        raise ValueError(
            f"sigma_prior has the mean {mean:g}, but a Beta distribution's mean lies "
            "strictly between 0 and 1. Pass (mean, variance), not the two shapes."
        )
    if not 1e-10 <= variance < mean * (1 - mean):
        raise ValueError(
            f"sigma_prior is impossible: a Beta distribution of mean {mean:g} needs a "
            f"variance below mean * (1 - mean) = {mean * (1 - mean):g} (and at least "
            f"1e-10); got {variance:g}. To fix sigma, pass it as a number."
        )
    size = mean * (1 - mean) / variance - 1  # a + b, for the Beta's shapes a and b
    log_mean, log_variance = _mean_and_variance(A_prior, "A_prior")
    if not (abs(log_mean) <= 100 and 1e-12 <= log_variance <= 400):
        raise ValueError(
            "A_prior is the mean (within 100 of 0) and the variance (from 1e-12 to "
            f"400) of log A; got {A_prior!r}. To fix A, pass it as a number."
        )
    shapes = mean * size, (1 - mean) * size
    return Priors(None, A, shapes, log_mean, log_variance)


def baseline_spec(baseline: Any, outcomes: Outcomes, staged: Hazards | None) -> Any:
    """The baseline to fit. On the clocks of a margins step it is linear."""
    if staged is None:
        return baseline
    if not (_is_word(baseline, "weibull") or _is_word(baseline, "linear")):
        raise ValueError(
            f"After a SurvivalMargins step, baseline={baseline!r} would have no "
            "effect. Set margins__fitter instead, or drop the step."
        )
    if not carries_log_hazards(outcomes, staged):
        raise ValueError(
            "NTRLevyCopula needs smooth margins as its clocks, and Kaplan-Meier's are "
            "steps. Give SurvivalMargins a parametric fitter, such as 'weibull'."
        )
    return "linear"


def chain_size(inference: Any, n_iter: Any, n_inner: Any) -> tuple[int, int] | None:
    """The numbers of outer and inner MCMC steps; None for quadrature."""
    if not (_is_word(inference, "quadrature") or _is_word(inference, "mcmc")):
        raise ValueError(
            f"inference={inference!r} is not known. Use 'quadrature' or 'mcmc'."
        )
    size = check_count(n_iter, "n_iter"), check_count(n_inner, "n_inner")
    if max(size) > MAX_DRAWS or size[0] * size[1] > MAX_MCMC_STEPS:
        raise ValueError(
            f"n_iter={n_iter:,} and n_inner={n_inner:,} are above the limit of "
            f"{MAX_DRAWS:,} each and {MAX_MCMC_STEPS:,} for their product. Lower them; "
            "inference='quadrature' needs neither."
        )
    return size if inference == "mcmc" else None


def draw_count(n_draws: Any, n_values: int) -> int:
    """The number of posterior draws, each of `n_values` numbers."""
    if check_count(n_draws, "n_draws") > MAX_DRAWS:
        raise ValueError(
            f"n_draws={n_draws:,} is above the limit of {MAX_DRAWS:,}. A few thousand "
            "are enough for an interval."
        )
    check_size(int(n_draws) * n_values, "The posterior draws")
    return int(n_draws)


def check_interval(level: Any, n_draws: Any) -> tuple[float, int]:
    """An interval's level, and a number of draws that can place its ends."""
    level, n_draws = check_level(level), draw_count(n_draws, 1)
    tail = (1 - level) / 2
    if n_draws * tail < 1 - 1e-9:
        raise ValueError(
            f"{n_draws} draws cannot place the ends of a {level:g} interval. "
            f"Raise n_draws to at least {1 / tail:.0f}, and better 50 times that."
        )
    return level, n_draws


def check_coupling(coupling: Coupling, table: RiskTable) -> None:
    """Refuse a theta under which the data are too improbable to compute with."""
    groups_tie = (np.bincount(table.knot[table.event]) > 1).any()
    if 0 < coupling.value < SMALLEST_THETA and groups_tie:
        raise ValueError(
            f"At theta={coupling.value:g} two groups all but never jump together, yet "
            "they have events at the same time. Pass theta=0, which fits each group "
            f"alone, or a theta of at least {SMALLEST_THETA}."
        )
