"""What a request can hold, what its parts can do, and the form of a rule."""

from __future__ import annotations

from enum import Flag, auto
from typing import NamedTuple


class Choice(Flag):
    """What a request holds."""

    NONE = 0
    # What was observed
    INTERVALS = auto()
    LEFT_TRUNCATION = auto()  # of whole clusters, or of independent records
    MEMBER_TRUNCATION = auto()  # of dependent members, one by one
    COVARIATE_PATH = auto()  # covariates, strata or offsets that change with time
    RECORD_WEIGHTS = auto()  # that differ within a cluster
    TERMINAL_EVENT = auto()
    SEVERAL_TERMINAL_EVENTS = auto()
    COMPETING_RISKS = auto()  # every member's event is terminal
    SUBCLUSTERS = auto()
    GAP_TIMES = auto()  # a subject's spells, each timed from its own start
    # The margins
    COVARIATES = auto()  # or strata
    OFFSET = auto()
    SHARED_MARGINS = auto()
    PARAMETRIC_MARGINS = auto()
    NONPARAMETRIC_MARGINS = auto()
    # The dependence
    DEPENDENCE = auto()  # any copula but independence
    ESTIMATED_THETA = auto()
    FIXED_THETA = auto()
    DEPENDENCE_COVARIATES = auto()
    UNSTRUCTURED = auto()
    SHOCK_RATES = auto()  # Marshall-Olkin with symmetric=False
    BETA_FACTOR = auto()  # the same, beyond a named pair of Weibull members
    NTR = auto()
    NO_GROUP_EFFECTS = auto()  # as under a given theta
    FRAILTY = auto()  # SharedFrailtyModel
    # The fit
    TWO_STAGES = auto()
    ONE_STAGE = auto()
    MOMENTS = auto()
    PIPELINE = auto()  # a SurvivalMargins step fits the margins
    HESSIAN = auto()
    SANDWICH = auto()


class MarginCan(Flag):
    """What a margin declares, in its `abilities`."""

    NOTHING = 0
    TAKE_INTERVALS = auto()
    TAKE_LEFT_TRUNCATION = auto()
    SHARE_LIKELIHOOD = auto()  # it maximises a likelihood, without a penalty
    BE_COPULA_GRAPHIC = auto()  # it can be corrected for dependent censoring
    TAKE_PATHS = auto()  # its hazards are proportional, as paths and offsets need


class CopulaCan(Flag):
    """What a copula declares, in its `abilities`."""

    TAKE_COVARIATES = auto()
    TAKE_TERMINAL_EVENT = auto()
    TAKE_SUBCLUSTERS = auto()
    REGRESS_THETA = auto()
    FIT_JOINTLY = auto()
    GIVE_GENERATOR = auto()
    TAKE_MEMBER_TRUNCATION = auto()


class FitCan(Flag):
    """What a fit's result declares, in its `abilities`."""

    NOTHING = 0
    GIVE_HESSIAN = auto()
    GIVE_INFLUENCE = auto()


Abilities = MarginCan | CopulaCan | FitCan


class Rule(NamedTuple):
    """A request that holds all these `choices` is refused, unless a part is able."""

    choices: Choice
    unless: Abilities | None
    cause: str  # {copula} stands for the family's name
    remedy: str
