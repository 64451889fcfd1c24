"""Refits under a terminal event, against refits that try every further start."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcopula import BB1Copula, ClaytonSurvivalCopula, GumbelHougaardCopula
from skcopula._inference.semicompeting.specification import SemiCompetingSpecification


def semicompeting(family, seed, size=14):
    truth = family.from_params(theta=0.6, margins=[stats.expon(), stats.expon(0, 2)])
    first, death = np.asarray(truth.sample(size, random_state=seed))[:, ::2].T
    end = np.minimum(death, 4.0)
    return np.column_stack([np.minimum(first, end), first < end, end, death < 4])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", [ClaytonSurvivalCopula, GumbelHougaardCopula])
def test_the_jackknife_near_a_boundary_needs_no_further_starts(family, monkeypatch):
    def errors():
        copula = BB1Copula(margins="exponential", terminal=1)
        return copula.fit(semicompeting(family, 0)).summary(errors="jackknife").se

    found, skipped = errors(), []
    in_doubt = SemiCompetingSpecification._is_uncertain

    def on_any_boundary(specification, result):
        skipped.append(result.boundaries and not in_doubt(specification, result))
        return bool(result.boundaries) or not result.converged

    monkeypatch.setattr(SemiCompetingSpecification, "_is_uncertain", on_any_boundary)
    assert_allclose(found, errors(), rtol=0.005)
    assert any(skipped)
