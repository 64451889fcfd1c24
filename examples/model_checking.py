"""Choose and check a copula for the two eyes of the retinopathy study."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.model_selection import KFold

import skcopula
from skcopula import diagnostics, plotting
from skcopula.datasets import load_retinopathy


def choose(X):
    """Rank the families by held-out prediction, and fit the best."""
    candidates = {
        "Clayton": skcopula.ClaytonSurvivalCopula(),
        "Plackett": skcopula.PlackettCopula(),
        "Gumbel-Hougaard": skcopula.GumbelHougaardCopula(),
        "Marshall-Olkin": skcopula.MarshallOlkinCopula(method="moments"),
        "independence": skcopula.IndependenceCopula(),
    }
    table = diagnostics.compare(
        candidates, X, cv=KFold(5, shuffle=True, random_state=0)
    )
    print(table.round(3).to_string(), end="\n\n")
    print(f"Checking the {table.index[0]} copula.")
    return candidates[table.index[0]].fit(X)


def check(model, X, **options):
    """Test the copula and its margins, and resample its estimates."""
    tau = diagnostics.kendall_tau(X)
    print(
        f"Kendall's tau: {model.kendall_tau_:.3f} in the model; {tau.statistic:.3f} "
        f"in the {tau.coverage:.0%} of pairs of patients that follow-up can order"
    )
    pvalue = diagnostics.independence_test(model, X, **options).pvalue
    print(f"Independence: p = {pvalue:.2g}")
    pvalue = diagnostics.goodness_of_fit(model, X, **options).pvalue
    print(f"Goodness of fit: p = {pvalue:.2g}", end="\n\n")
    print(diagnostics.kolmogorov_smirnov(model, X, **options).round(3), end="\n\n")
    print(skcopula.bootstrap(model, X, **options).summary().round(3).to_string())


def draw(model, X):
    """One panel for each view of the fit."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    axes = figure.subplot_mosaic("aabbcc;dddeee")
    plotting.plot_pairs(X, ax=axes["a"])
    plotting.plot_joint_survival(model, X, ax=axes["b"])
    plotting.plot_margins(model, X, ax=axes["c"])
    # Nothing is known of the treated eye; the other failed early, failed late, or saw.
    cases = X.iloc[:3].copy()
    cases[:] = [[0, 0, 3, 1], [0, 0, 36, 1], [0, 0, 60, 0]]
    plotting.plot_conditional_survival(model, cases, member="treated", ax=axes["d"])
    plotting.plot_profile_likelihood(model, ax=axes["e"])
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use few resamples")
    parser.add_argument("--output", type=Path, default=Path(), help="for the figure")
    options = parser.parse_args(argv)
    X = load_retinopathy().data
    model = choose(X)
    n_resamples = 9 if options.quick else 999
    check(model, X, n_resamples=n_resamples, random_state=0, verbose=not options.quick)
    options.output.mkdir(parents=True, exist_ok=True)
    draw(model, X).savefig(options.output / "model_checking.png", dpi=110)


if __name__ == "__main__":
    main()
