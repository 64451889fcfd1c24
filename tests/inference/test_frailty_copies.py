"""Records that copy one another have no finite frailty, whatever the rule for ties."""

import numpy as np
import pandas as pd
import pytest

from skcopula import SharedFrailtyModel
from skcopula.exceptions import BoundaryWarning

RNG = np.random.default_rng(0)
ONCE = pd.DataFrame({"time": RNG.exponential(size=40), "event": RNG.random(40) < 0.8})
TWICE = pd.concat([ONCE, ONCE]).rename_axis("cluster").reset_index()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_copies_are_perfect_dependence(ties):
    with pytest.warns(BoundaryWarning, match="perfect dependence"):
        SharedFrailtyModel(ties=ties).fit(TWICE)


def test_a_fixed_theta_is_the_remedy():
    assert SharedFrailtyModel(theta=2.0).fit(TWICE).converged_
