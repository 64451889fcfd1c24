"""Can an early endpoint stand in for a late one? An analysis of simulated trials.

A surrogate must follow the true endpoint at two levels. In patients, the two times must
be dependent, which Kendall's tau measures. In trials, the treatment's effect on the one
must predict its effect on the other, which R-squared measures. Here neither event ends
the follow-up of the other; if death does, pass terminal= to the copula.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from skcopula import ClaytonSurvivalCopula, ClusteredSurvivalModel

ENDPOINTS = ["surrogate", "true"]
THETA, R_SQUARED, SHAPE = 3.0, 0.8, 1.3


def simulate(n_trials, n_patients, rng):
    """Two records per patient. Each trial has its own baselines and effects."""
    margins = [stats.weibull_min(SHAPE, scale=scale) for scale in (12, 24)]
    truth = ClaytonSurvivalCopula.from_params(THETA, margins)
    life = truth.sample(n_trials * n_patients, random_state=rng)[:, ::2]
    trial, trt = np.arange(len(life)) // n_patients, np.arange(len(life)) % 2
    correlation = np.array([[1, R_SQUARED**0.5], [R_SQUARED**0.5, 1]])
    effects = rng.multivariate_normal([-0.5, -0.3], 0.4**2 * correlation, n_trials)
    baselines = rng.normal(0, 0.3, (n_trials, 2))
    life *= np.exp(-(baselines[trial] + effects[trial] * trt[:, None]) / SHAPE)
    end = rng.uniform(24, 60, (len(life), 1))
    return pd.DataFrame(
        {
            "patient": np.arange(len(life)).repeat(2),
            "endpoint": ENDPOINTS * len(life),
            "trial": trial.repeat(2),
            "trt": trt.repeat(2),
            "time": np.minimum(life, end).ravel(),
            "event": (life <= end).ravel(),
        }
    )


def r_squared(covariance):
    return covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few and small trials")
    parser.add_argument("--output", default="surrogate_endpoints.png")
    options = parser.parse_args(argv)
    size = (8, 100) if options.quick else (30, 300)
    model = ClusteredSurvivalModel(
        ClaytonSurvivalCopula(margins="cox"),
        "trt:C(trial)",
        cluster="patient",
        member="endpoint",
        strata="trial",
    ).fit(simulate(*size, np.random.default_rng(0)))

    tau = model.summary().loc["kendall_tau"]
    print(
        f"Patients: Kendall's tau is {tau['estimate']:.2f}, with a 95% interval of "
        f"{tau['lower']:.2f} and {tau['upper']:.2f} (truth: {THETA / (THETA + 2):.2f})."
    )
    effects, covariance = model.coef_, model.covariance_  # a column for each trial
    labels = [[f"{term}[{own}]" for own in ENDPOINTS] for term in effects]
    errors = np.array([covariance.loc[pair, pair] for pair in labels])
    # The estimates scatter as the true effects do, and by their own errors besides.
    scatter = np.cov(effects)
    print(
        f"Trials: R-squared is {r_squared(scatter):.2f} for the estimates, and "
        f"{r_squared(scatter - errors.mean(axis=0)):.2f} once their errors are taken "
        f"out (truth: {R_SQUARED:.2f})."
    )

    figure, ax = plt.subplots(layout="constrained")
    across, up = np.sqrt(errors[:, [0, 1], [0, 1]]).T
    ax.errorbar(*effects.to_numpy(), up, across, "o", elinewidth=0.5)
    ax.set(
        xlabel="Log hazard ratio for the surrogate",
        ylabel="Log hazard ratio for the true endpoint",
        title="Each trial's treatment effects, with one standard error",
    )
    figure.savefig(options.output)
    plt.close(figure)


if __name__ == "__main__":
    main()
