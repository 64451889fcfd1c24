"""Data and independent formulas that the NTR tests share."""

import itertools
import runpy
from types import SimpleNamespace

import mpmath
import numpy as np
from support import ROOT, reference

from skcopula import NTRLevyCopula

EXACT = reference("ntr.json")
# Three groups of unequal size, with ties within and between them.
SMALL = np.array(EXACT["X"], dtype=float)
TIMES = np.array(EXACT["times"])
# The tests run the benchmark's own simulations, with fewer data sets.
benchmark = SimpleNamespace(
    **runpy.run_path(str(ROOT / "examples" / "benchmarks" / "ntr_accuracy.py"))
)


def linear(sigma=0.4, A=0.88, theta="1/sigma", **options):
    return NTRLevyCopula(sigma, A, theta, baseline="linear", **options)


def groups(n_per_group, scales=(1, 1, 1), family="Weibull", seed=0):
    rng = np.random.default_rng(seed)
    return benchmark.simulate(benchmark.LAWS[family], scales, n_per_group, rng)


def marginal_queries(times, n_groups):
    return benchmark.one_group_at_a_time(np.asarray(times), np.ones(n_groups))


def paper_psi(arguments, sigma):
    """The paper's (10) at A = 1. Equal arguments are moved apart by 1e-30."""
    apart = [q + mpmath.mpf(10) ** -30 * j for j, q in enumerate(arguments, 1) if q]
    return mpmath.fsum(
        q ** (mpmath.mpf(sigma) + len(apart) - 1)
        / mpmath.fprod(q - other for other in apart if other is not q)
        for q in apart
    )


def paper_log_likelihood(X, sigma, A):
    """Corollary 2 by Lemma 1's alternating sum, at theta = 1/sigma and gamma(t) = t."""
    time, event = np.nan_to_num(X[:, ::2]), X[:, 1::2] == 1
    total, before = 0, 0.0
    with mpmath.workdps(250):
        for now in np.unique(time[time > 0]).tolist():
            at_risk = (time >= now).sum(axis=0)
            failing = ((time == now) & event).sum(axis=0)
            total -= A * (now - before) * paper_psi(at_risk.tolist(), sigma)
            before = now
            if failing.any():
                jump = mpmath.fsum(
                    (-1) ** (sum(more) + 1)
                    * mpmath.fprod(map(mpmath.binomial, failing.tolist(), more))
                    * paper_psi((at_risk - failing + more).tolist(), sigma)
                    for more in itertools.product(*(range(n + 1) for n in failing))
                )
                total += mpmath.log(A * jump)
        return float(total)


def assert_mean(draws, expected):
    """The mean over the first axis is within 4.5 standard errors."""
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4.5 * error + 1e-12)
