"""Checks of a model against its data, and estimates that need no model."""

from ._compare import compare
from ._empirical import empirical_copula, joint_kaplan_meier
from ._goodness_of_fit import GoodnessOfFitResult, goodness_of_fit
from ._independence import IndependenceResult, independence_test
from ._kendall import KendallTauResult, kendall_tau
from ._kolmogorov_smirnov import kolmogorov_smirnov
from ._likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_test
from ._mean_cumulative import mean_cumulative_function
from ._proportional_hazards import proportional_hazards_test
from ._sensitivity import sensitivity_table
from ._wald import wald_test

__all__ = [
    "GoodnessOfFitResult",
    "IndependenceResult",
    "KendallTauResult",
    "LikelihoodRatioResult",
    "compare",
    "empirical_copula",
    "goodness_of_fit",
    "independence_test",
    "joint_kaplan_meier",
    "kendall_tau",
    "kolmogorov_smirnov",
    "likelihood_ratio_test",
    "mean_cumulative_function",
    "proportional_hazards_test",
    "sensitivity_table",
    "wald_test",
]
