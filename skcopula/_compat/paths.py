"""The modules of release 0.1.0, made on demand for its pickles and its programs."""

from __future__ import annotations

import importlib
from collections import namedtuple
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .._inference.fit.result import NotAvailableError
from .._margins.collection import Margins
from .._margins.registry import fit_margins, ready_margins
from .._models.parametric.wide import BaseSurvivalCopula
from .._parameters import Parameters

# By module, the names that `skcopula` itself exports.
_PUBLIC = {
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
_SUCCESSORS: dict[str, dict[str, Any]] = {
    "estimators.base": {"BaseSurvivalCopula": BaseSurvivalCopula},
    "estimators._results": {"NotAvailableError": NotAvailableError},
    "margins": {
        "MarginSet": Margins,
        "Report": Parameters,
        "fit_margins": fit_margins,
        "ready_margins": ready_margins,
    },
}
# The inner classes that pickles name.
_STORED = {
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
_TUPLE_FIELDS = {
    "Chain": "draws acceptance_rate",
    "Coupling": "value over_sigma",
    "Priors": "sigma A beta_shapes log_A_mean log_A_variance",
}
PACKAGES = ("data", "estimators", "families", "inference", "margins", "shocks")
_MODULES = {
    f"skcopula.{name}" for name in (*PACKAGES, *_PUBLIC, *_SUCCESSORS, *_STORED)
}


class Released:
    """Holds the fields of a released inner object, until its estimator upgrades it."""


def _stand_in(module: str, name: str) -> type:
    bases: tuple[type, ...] = (Released,)
    if name in _TUPLE_FIELDS:
        bases = (namedtuple(name, _TUPLE_FIELDS[name]), Released)
    return type(name, bases, {"__module__": module})


class ReleasedPaths:
    """Finds and loads the modules, as `importlib` asks."""

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> ModuleSpec | None:
        """Describe a released module."""
        if name not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=name.count(".") == 1)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill a module in. As in the release, a package holds its modules."""
        package, _, path = module.__name__.partition(".")
        for name in _PUBLIC.get(path, "").split():
            setattr(module, name, getattr(importlib.import_module(package), name))
        for name in _STORED.get(path, "").split():
            setattr(module, name, _stand_in(module.__name__, name))
        vars(module).update(_SUCCESSORS.get(path, {}))
        for inner in _MODULES:
            if inner.startswith(f"{module.__name__}."):
                importlib.import_module(inner)
