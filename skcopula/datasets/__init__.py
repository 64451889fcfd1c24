"""Small published data sets, shipped with the package."""

from ._loaders import (
    load_cgd,
    load_colon,
    load_elevators,
    load_heart,
    load_kidney,
    load_lung,
    load_rats,
    load_retinopathy,
    load_uefa,
    load_valveseat,
)

__all__ = [
    "load_cgd",
    "load_colon",
    "load_elevators",
    "load_heart",
    "load_kidney",
    "load_lung",
    "load_rats",
    "load_retinopathy",
    "load_uefa",
    "load_valveseat",
]
