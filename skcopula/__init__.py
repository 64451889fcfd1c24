"""Copula models for dependent, censored survival times."""

import importlib as _importlib

from . import (
    _compat,
    datasets,
    diagnostics,
    exceptions,
    levy,
    metrics,
    plotting,
)
from ._bootstrap import BootstrapResult, bootstrap
from ._copulas.base import TailDependence
from ._data.design.censoring import censor_type2
from ._data.long_format.split import split_records
from ._data.long_format.to_wide import from_long
from ._data.wide_format.builders import make_competing, make_intervals, make_pairs
from ._data.wide_format.rounded import from_rounded
from ._models.clustered.estimator import ClusteredSurvivalModel
from ._models.distribution.contrast import contrast
from ._models.distribution.lifetime import LifetimeDistribution
from ._models.frailty.estimator import SharedFrailtyModel
from ._models.margins_step import SurvivalMargins
from ._models.marshall_olkin.estimator import MarshallOlkinCopula
from ._models.ntr.estimator import NTRLevyCopula
from ._models.parametric.elliptical import GaussianCopula, StudentCopula
from ._models.parametric.families import (
    AliMikhailHaqCopula,
    BB1Copula,
    ClaytonSurvivalCopula,
    FrankCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    JoeCopula,
    PlackettCopula,
)
from ._models.parametric.regressor import CopulaRegressor
from ._models.pipeline import IFMPipeline, make_ifm_pipeline
from ._models.shared.predictor import Prediction
from ._storage.registry import restore as _restore
from ._storage.state import publish as _publish
from ._utils import show_progress

__version__ = "0.3.0"

__all__ = [
    "AliMikhailHaqCopula",
    "BB1Copula",
    "BootstrapResult",
    "ClaytonSurvivalCopula",
    "ClusteredSurvivalModel",
    "CopulaRegressor",
    "FrankCopula",
    "GaussianCopula",
    "GumbelHougaardCopula",
    "IFMPipeline",
    "IndependenceCopula",
    "JoeCopula",
    "LifetimeDistribution",
    "MarshallOlkinCopula",
    "NTRLevyCopula",
    "PlackettCopula",
    "Prediction",
    "SharedFrailtyModel",
    "StudentCopula",
    "SurvivalMargins",
    "TailDependence",
    "bootstrap",
    "censor_type2",
    "contrast",
    "datasets",
    "diagnostics",
    "exceptions",
    "from_long",
    "from_rounded",
    "levy",
    "make_competing",
    "make_ifm_pipeline",
    "make_intervals",
    "make_pairs",
    "metrics",
    "plotting",
    "show_progress",
    "split_records",
]

_publish(_importlib.import_module(__name__))
# Pickles of `margins_` call this function by this name, which must never change.
_restore.__module__, _restore.__qualname__ = __name__, "_restore"


def __getattr__(name: str) -> object:
    if name in _compat.paths.PACKAGES_0_1:  # attributes in release 0.1.0
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
