"""Rerun Tables 1 to 5 of Osmetti's paper on the Marshall-Olkin copula.

Each cell shows our figure, then the printed one. As in the paper, a bias is the truth
minus the mean estimate. "rate" is the first margin's, "own" is lambda1, "common" is
lambda3, and "duration" is the length of the life test.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import expon

from skcopula import MarshallOlkinCopula, censor_type2
from skcopula.exceptions import BoundaryWarning, InferenceWarning

PRINTED = Path(__file__).with_name("osmetti_printed.csv")
QUANTITIES = ["rate", "theta", "own", "common"]
MARGIN_AND_COPULA = ["rate_bias", "rate_mse", "theta_bias", "theta_mse", "duration"]
SHOCKS = ["own_bias", "own_mse", "common_bias", "common_mse"]
TABLES = {
    "Table 1: complete samples": ("complete", MARGIN_AND_COPULA),
    "Table 2: complete samples, shock rates": ("complete", SHOCKS),
    "Table 3: stopped at 80% of the systems": ("censored", MARGIN_AND_COPULA),
    "Table 4: stopped at 80% of the systems, shock rates": ("censored", SHOCKS),
}
# Table 5, by n: the three rates' means and then their MSEs, when all three are 1.
PRINTED_TABLE_5 = {
    (25, "printed IFM"): [1.0288, 1.0564, 1.0608, 0.1099, 0.0816, 0.0866],
    (25, "printed EM"): [1.0335, 1.0393, 1.0570, 0.1115, 0.1251, 0.1055],
    (50, "printed IFM"): [1.0147, 1.0222, 1.0247, 0.0490, 0.0335, 0.0349],
    (50, "printed EM"): [1.0291, 1.0254, 1.0304, 0.0524, 0.0567, 0.0475],
    (100, "printed IFM"): [1.0082, 1.0194, 1.0131, 0.0249, 0.0169, 0.0166],
    (100, "printed EM"): [1.0129, 1.0169, 1.0098, 0.0248, 0.0245, 0.0224],
    (500, "printed IFM"): [1.0005, 1.0040, 1.0041, 0.0049, 0.0032, 0.0036],
    (500, "printed EM"): [1.0046, 1.0016, 1.0051, 0.0052, 0.0051, 0.0045],
}


def with_bar(items, label):
    for done, item in enumerate(items, start=1):
        yield item
        bar, end = "#" * (30 * done // len(items)), "\n" * (done == len(items))
        print(f"\r{label} [{bar:<30}] {done}/{len(items)}", end=end, file=sys.stderr)


def samples(theta, rate, n, n_runs, rng):
    truth = MarshallOlkinCopula.from_params(theta, [expon(scale=1 / rate)] * 2)
    return np.split(truth.sample(n * n_runs, random_state=rng), n_runs)


def quantities(theta, rate):
    return np.array([rate, theta, (1 - theta) * rate, theta * rate])


def two_stage_errors(sampling, theta, rate, n, n_runs, rng):
    """One row of Tables 1 and 2, or of 3 and 4."""
    errors, durations = [], []
    for X in samples(theta, rate, n, n_runs, rng):
        if sampling == "censored":
            X = censor_type2(X, round(0.8 * n))
        model = MarshallOlkinCopula(margins="exponential", method="ifm").fit(X)
        found_rate = -np.log(model.predict_survival([[1, 0]])[0])
        errors.append(quantities(theta, rate) - quantities(model.theta_, found_rate))
        durations.append(X[:, ::2].max())
    errors = pd.DataFrame(errors, columns=QUANTITIES)
    return {
        **errors.mean().add_suffix("_bias"),
        **(errors**2).mean().add_suffix("_mse"),
        "duration": np.mean(durations),
    }


def tables_1_to_4(sizes, n_runs, rng):
    printed = pd.read_csv(PRINTED, comment="#", index_col=[0, 1, 2, 3])
    printed = printed[printed.index.isin(sizes, level="n")]
    designs = with_bar(printed.index, "Tables 1 to 4")
    rows = [two_stage_errors(*design, n_runs, rng) for design in designs]
    ours = pd.DataFrame(rows, printed.index)
    cells = ours.map("{:.4f} |".format) + printed.map(" {:7.4f}".format)
    for title, (sampling, columns) in TABLES.items():
        print(f"\n{title}\n{cells.loc[sampling, columns].to_string()}")
    ratio = (ours["theta_mse"] / printed["theta_mse"]).xs(100, level="n")
    print(
        f"\nAt n = 100 our MSE of theta is {ratio.min():.2f} to {ratio.max():.2f} "
        "times the printed one.\n"
    )


def table_5(n_runs, rng):
    rows = dict(PRINTED_TABLE_5)
    model = MarshallOlkinCopula(margins="exponential", symmetric=False)
    for n in with_bar(sorted({n for n, _ in rows}), "Table 5"):
        rates = np.array(
            [model.fit(X).shock_rates_ for X in samples(0.5, 2, n, n_runs, rng)]
        )
        rows[n, "our ML"] = [*rates.mean(axis=0), *((rates - 1) ** 2).mean(axis=0)]
    columns = pd.MultiIndex.from_product([["mean", "MSE"], ["1", "2", "3"]])
    table = pd.DataFrame(rows, columns).T.sort_index().rename_axis(["n", "method"])
    print(f"\nTable 5: three shock rates of 1\n{table.round(4).to_string()}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 runs, at n = 100")
    parser.add_argument("--runs", type=int, default=2000)
    options = parser.parse_args(argv)
    n_runs, sizes = (5, [100]) if options.quick else (options.runs, [100, 500, 1000])
    rng = np.random.default_rng(0)
    print(__doc__)
    with warnings.catch_warnings():
        # A small sample may have no ties. Its estimate counts like any other.
        warnings.simplefilter("ignore", BoundaryWarning)
        warnings.simplefilter("ignore", InferenceWarning)
        tables_1_to_4(sizes, n_runs, rng)
        table_5(n_runs, rng)


if __name__ == "__main__":
    main()
