"""Move a model a little, by a shift of the parameters that a summary reports."""

from __future__ import annotations

import numpy as np

from ..._margins.perturbation import shifted
from ..._utils import Array
from .joint import JointModel
from .parameter_layout import ParameterLayout


def perturb_reported(
    model: JointModel, jacobian: Array, shift: Array, max_size: int
) -> JointModel | None:
    """Solve jacobian @ working = shift, and apply that; None if it leaves the range."""
    margins = model.known_margins
    if (infinite := margins.infinite()).any():
        # Such a parameter may follow from the others, and must then not bind them.
        finite = np.append(np.ones(len(shift) - len(infinite), bool), ~infinite)
        if np.count_nonzero(finite) >= jacobian.shape[1]:
            jacobian, shift = jacobian[finite], shift[finite]
    unit = np.abs(jacobian).max(axis=1, initial=1e-300)
    working = np.linalg.lstsq(jacobian / unit[:, None], shift / unit, rcond=None)[0]
    working[np.abs(working) < 1e-12 * np.abs(working).max()] = 0.0
    layout = ParameterLayout.working(len(model.dependence.names), margins)
    of_dependence, of_margins, _ = layout.split(working)
    curves = [*map(shifted, margins.margins, of_margins)]
    return model.moved(of_dependence, [*curves, *model.curves[len(curves) :]], max_size)
