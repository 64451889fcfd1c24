"""Rerun Osmetti's analyses of two hotel elevators and of goals in football."""

import argparse

import numpy as np

from skcopula import MarshallOlkinCopula
from skcopula.datasets import load_elevators, load_uefa
from skcopula.diagnostics import goodness_of_fit, kolmogorov_smirnov


def two_stage(title, X, margins, printed, **resampling):
    model = MarshallOlkinCopula(margins=margins).fit(X)
    print(f"== {title}, {margins} margins\nPrinted: {printed}")
    print(model.summary().round(4).to_string())
    if margins == "exponential":
        print("Rates:", np.round([1 / margin.lambda_ for margin in model.margins_], 6))
    print(kolmogorov_smirnov(model, X, **resampling).round(4).to_string())
    pvalue = goodness_of_fit(model, X, **resampling).pvalue
    print(f"Cramer-von Mises test of the copula: p = {pvalue:.3f}\n")


def common_shock(X, margins):
    model = MarshallOlkinCopula(margins=margins, symmetric=False).fit(X)
    print(f"== Football, three {margins} shocks (not in the paper)")
    print(model.summary().round(4).to_string())
    print(f"Log-likelihood: {model.log_likelihood_:.6f}\n")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few resamples")
    quick = parser.parse_args(argv).quick
    resampling = {"n_resamples": 9 if quick else 999, "random_state": 0}

    printed = "theta 0.52; rates 0.16, 0.16"
    two_stage("Elevators", load_elevators().data, "exponential", printed, **resampling)

    football = load_uefa().data / [100, 1, 100, 1]  # the paper's unit is 100 minutes
    for margins, printed in {
        "exponential": "theta 0.729; rates 2.45, 3.04; classical p 0.0072, 0.4465",
        "weibull": "theta 0.52 and 0.710; scales 0.459, 0.361; shapes 2.121, 1.421; "
        "classical p 0.942, 0.766",
    }.items():
        two_stage("Football", football, margins, printed, **resampling)
    print("None of the printed football thetas follows from the paper's formula.\n")
    for margins in ("exponential", "weibull"):
        common_shock(football, margins)


if __name__ == "__main__":
    main()
