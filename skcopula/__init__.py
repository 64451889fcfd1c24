"""Copula models for dependent, censored survival times."""

from . import datasets, diagnostics, exceptions, metrics, plotting
from ._bootstrap import bootstrap
from .data.censoring import censor_type2
from .data.reshape import from_long, make_pairs
from .estimators.families import (
    ClaytonSurvivalCopula,
    FrankCopula,
    GumbelHougaardCopula,
    IndependenceCopula,
    JoeCopula,
    PlackettCopula,
)
from .estimators.margins import SurvivalMargins
from .estimators.marshall_olkin import MarshallOlkinCopula
from .estimators.ntr import NTRLevyCopula
from .estimators.pipeline import IFMPipeline, make_ifm_pipeline
from .estimators.regressor import CopulaRegressor

__version__ = "0.1.0"

__all__ = [
    "ClaytonSurvivalCopula",
    "CopulaRegressor",
    "FrankCopula",
    "GumbelHougaardCopula",
    "IFMPipeline",
    "IndependenceCopula",
    "JoeCopula",
    "MarshallOlkinCopula",
    "NTRLevyCopula",
    "PlackettCopula",
    "SurvivalMargins",
    "bootstrap",
    "censor_type2",
    "datasets",
    "diagnostics",
    "exceptions",
    "from_long",
    "make_ifm_pipeline",
    "make_pairs",
    "metrics",
    "plotting",
]
