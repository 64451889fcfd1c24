"""Studies whose events are all at one time, which give a smooth clock no shape."""

import numpy as np
import pandas as pd
import pytest

from skcopula import ClusteredSurvivalModel, NTRLevyCopula


def fit(formula, seed=0, **options):
    rng = np.random.default_rng(seed)
    event = rng.random(300) < 0.6
    records = pd.DataFrame({"g": np.arange(300) % 3, "x": rng.normal(size=300)})
    records = records.assign(time=2.0, event=event)
    copula = NTRLevyCopula(baseline="linear", **options)
    model = ClusteredSurvivalModel(copula, formula, cluster=None, member="g")
    return model.fit(records), records


@pytest.mark.parametrize("seed", range(3))
def test_the_curve_steps_down_to_the_share_of_survivors(seed):
    model, records = fit("1", seed)
    survival = model.predict_survival(records[:1], 2.001)
    share = 1 - records.loc[records["g"] == 0, "event"].mean()
    assert np.ravel(survival) == pytest.approx([share], abs=0.06)  # about one se


@pytest.mark.parametrize(("formula", "effects"), [("x", "auto"), ("1", True)])
def test_what_needs_the_clocks_is_refused(formula, effects):
    with pytest.raises(ValueError, match="events are at one time"):
        fit(formula, group_effects=effects)
