"""Section 4 of Riva Palacio and Leisen, with its Figures 3 and 4.

Four unit exponential lifetimes have a Clayton copula on their distribution functions,
and exponential censoring of mean 3.7. Each panel moves one time and holds the other
three; the paper's text does not give the held values. The model does not learn the
dependence inside a row, so it falls below the truth where the held times are positive.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skcopula import NTRLevyCopula, make_pairs
from skcopula.diagnostics import joint_kaplan_meier
from skcopula.exceptions import InferenceWarning

N_GROUPS, N_ROWS, THETA, CENSORING_MEAN = 4, 150, 0.3, 3.7
HELD_TIMES = (0.0, 0.25, 0.75)


def simulate(rng):
    """Draw the copula through its gamma frailty."""
    shape = N_ROWS, N_GROUPS
    frailty = rng.standard_gamma(1 / THETA, (N_ROWS, 1))
    uniform = (1 + rng.standard_exponential(shape) / frailty) ** (-1 / THETA)
    lifetime, limit = -np.log1p(-uniform), rng.exponential(CENSORING_MEAN, shape)
    return make_pairs(np.minimum(lifetime, limit), lifetime <= limit)


def true_survival(T):
    """The paper's A.6: inclusion and exclusion over the members that have failed."""
    with np.errstate(divide="ignore"):  # nobody has failed at time 0
        generator = (-np.expm1(-T)) ** -THETA - 1
    return sum(
        (-1) ** size * (1 + generator[:, list(failed)].sum(axis=1)) ** (-1 / THETA)
        for size in range(N_GROUPS + 1)
        for failed in itertools.combinations(range(N_GROUPS), size)
    )


def draw_panel(ax, model, X, group, held, times):
    """Plot the three curves, and print the two estimates' largest errors."""
    T = np.full((len(times), N_GROUPS), held)
    T[:, group] = times
    truth, ours = true_survival(T), model.predict_survival(T)
    with warnings.catch_warnings():
        # Where no row is left to condition on, the estimate is NaN and its line ends.
        warnings.simplefilter("ignore", InferenceWarning)
        steps = joint_kaplan_meier(X, T)
    ax.plot(times, truth, color="green", label="truth")
    ax.plot(times, ours, color="darkviolet", label="NTR")
    ax.step(times, steps, "k--", where="post", linewidth=1, label="Kaplan-Meier")
    ax.set(xlabel=f"$t_{group + 1}$", ylabel="Survival", title=f"Other times: {held}")
    errors = np.nanmax(np.abs([ours - truth, steps - truth]), axis=1)
    print(f"{group + 1:>5}{held:>13}{errors[0]:>8.3f}{errors[1]:>14.3f}")


def draw(model, X, groups, times):
    figure = Figure(figsize=(9, 9), layout="constrained")
    axes = figure.subplots(len(HELD_TIMES), len(groups), sharey="row")
    for column, group in zip(axes.T, groups, strict=True):
        for ax, held in zip(column, HELD_TIMES, strict=True):
            draw_panel(ax, model, X, group, held, times)
    axes[0, 0].legend(frameon=False)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short chain and grid")
    parser.add_argument("--output", type=Path, default=Path(), help="for the figures")
    options = parser.parse_args(argv)
    X = simulate(np.random.default_rng(0))
    paper = {"sigma": None, "theta": "1/sigma", "baseline": "linear"}
    exact = NTRLevyCopula(**paper).fit(X)
    model = NTRLevyCopula(
        **paper,
        inference="mcmc",
        n_iter=25 if options.quick else 1000,
        random_state=0,
        verbose=not options.quick,
    ).fit(X)
    for name, fit in (("Quadrature", exact), ("MCMC", model)):
        print(f"{name}: posterior means sigma = {fit.sigma_:.4f}, A = {fit.A_:.3f}")
    print("Effective sample sizes:", model.effective_sample_size_.round().to_dict())

    print("\nLargest errors\ngroup  other times     NTR  Kaplan-Meier")
    times = np.linspace(0, 4, 20 if options.quick else 200)
    options.output.mkdir(parents=True, exist_ok=True)
    for number, groups in ((3, (0, 1)), (4, (2, 3))):
        figure = draw(model, X, groups, times)
        figure.savefig(options.output / f"ntr_figure_{number}.png", dpi=110)


if __name__ == "__main__":
    main()
