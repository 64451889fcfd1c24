"""Modules of earlier releases, made on demand for their pickles and their programs.

Each table's name ends in the release that it serves. Its keys are modules of that
release, and the names in it never change.
"""

from __future__ import annotations

import importlib
from collections import namedtuple
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._margins.collection import Margins
from .._margins.registry import fit_margins, ready_margins
from .._models.parametric.wide import BaseSurvivalCopula
from .._parameters import Parameters
from .._storage.registry import class_of
from ..exceptions import NotAvailableError

# Names that programs imported from these modules, and `skcopula` itself exports.
_PUBLIC_0_1 = {
    "data.censoring": "censor_type2",
    "data.reshape": "from_long make_pairs",
    "estimators.families": "ClaytonSurvivalCopula FrankCopula GumbelHougaardCopula "
    "IndependenceCopula JoeCopula PlackettCopula",
    "estimators.margins": "SurvivalMargins",
    "estimators.marshall_olkin": "MarshallOlkinCopula",
    "estimators.ntr": "NTRLevyCopula",
    "estimators.pipeline": "IFMPipeline make_ifm_pipeline",
    "estimators.regressor": "CopulaRegressor",
    "families.base": "TailDependence",
}
# Other names that programs imported, with what stands for them.
_SUCCESSORS_0_1: dict[str, dict[str, Any]] = {
    "estimators.base": {"BaseSurvivalCopula": BaseSurvivalCopula},
    "estimators._results": {"NotAvailableError": NotAvailableError},
    "margins": {
        "MarginSet": Margins,
        "Report": Parameters,
        "fit_margins": fit_margins,
        "ready_margins": ready_margins,
    },
}
# Inner classes that pickles of estimators name. `format_1` upgrades their stand-ins.
_STORED_0_1 = {
    "data.pairs": "Pairs",
    "families.clayton": "Clayton",
    "families.frank": "Frank",
    "families.gumbel_hougaard": "GumbelHougaard",
    "families.independence": "Independence",
    "families.joe": "Joe",
    "families.marshall_olkin": "MarshallOlkin",
    "families.plackett": "Plackett",
    "inference.fitting": "Fit",
    "inference.model": "JointModel",
    "inference.ntr_baselines": "FittedBaseline",
    "inference.ntr_bins": "Bins",
    "inference.ntr_clocks": "MarginClocks",
    "inference.ntr_hyperparameters": "Hyperparameters Priors",
    "inference.ntr_mcmc": "Chain",
    "inference.ntr_model": "NTRModel",
    "inference.ntr_refits": "Choices",
    "levy._kernel": "Coupling",
    "levy._posterior": "LinearBaseline Posterior",
    "levy._risk_table": "RiskTable",
    "margins.collection": "MarginSet",
    "margins.custom": "RegressionFitterMargin UnivariateFitterMargin",
    "margins.frozen": "DistributionMargin",
    "margins.log_linear": "LogLinearMargin",
    "margins.stepwise": "CoxMargin StepMargin",
    "shocks.common_shock": "CommonShockFit",
    "shocks.exchangeable": "MomentsFit",
    "shocks.model": "ShockModel",
}
_TUPLE_FIELDS_0_1 = {
    "Chain": "draws acceptance_rate",
    "Coupling": "value over_sigma",
    "Priors": "sigma A beta_shapes log_A_mean log_A_variance",
}
PACKAGES_0_1 = ("data", "estimators", "families", "inference", "margins", "shocks")

# Estimators of release 0.2.0 hold only tags. Its pickles of `margins_` name these
# classes, whose names are their tags.
_TAGGED_0_2 = {
    "_margins.cox_fitter": "CoxEstimates _GivenModel",
    "_margins.fitters": "CureRegressionFitter GompertzFitter ProportionalHazardsFitter",
    "_margins.methods": "_Explained _MeanLoss _OnArrays _OnRecords _Unavailable",
}
# What a pickled exception names.
_SUCCESSORS_0_2 = {"_inference.result": {"NotAvailableError": NotAvailableError}}

_SUCCESSORS = _SUCCESSORS_0_1 | _SUCCESSORS_0_2
_PATHS = (*PACKAGES_0_1, *_PUBLIC_0_1, *_STORED_0_1, *_TAGGED_0_2, *_SUCCESSORS)
_MODULES = {f"skcopula.{path}" for path in _PATHS}


class Released:
    """The fields of an inner object of 0.1.0, until its estimator upgrades it."""


class ReleasedPaths:
    """Finds and loads the modules, as `importlib` asks."""

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=name.count(".") == 1)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill a module in. As in the release, a package holds its modules."""
        package, _, path = module.__name__.partition(".")
        for name in _PUBLIC_0_1.get(path, "").split():
            setattr(module, name, getattr(importlib.import_module(package), name))
        for name in _STORED_0_1.get(path, "").split():
            bases: tuple[type, ...] = (Released,)
            if name in _TUPLE_FIELDS_0_1:
                bases = (namedtuple(name, _TUPLE_FIELDS_0_1[name]), Released)
            setattr(module, name, type(name, bases, {"__module__": module.__name__}))
        for name in _TAGGED_0_2.get(path, "").split():
            setattr(module, name, class_of(name))
        vars(module).update(_SUCCESSORS.get(path, {}))
        for inner in _MODULES:
            if inner.startswith(f"{module.__name__}."):
                importlib.import_module(inner)
