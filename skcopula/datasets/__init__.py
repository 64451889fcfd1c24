"""Small published data sets, shipped with the package."""

from ._loaders import (
    load_colon,
    load_elevators,
    load_heart,
    load_kidney,
    load_lung,
    load_rats,
    load_retinopathy,
    load_uefa,
)

__all__ = [
    "load_colon",
    "load_elevators",
    "load_heart",
    "load_kidney",
    "load_lung",
    "load_rats",
    "load_retinopathy",
    "load_uefa",
]
