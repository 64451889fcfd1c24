"""The NTR model with covariates, on centres whose patients differ.

Every centre has its own case mix. The one called "sicker" has older patients at later
stages, about twice the crude hazard, and ordinary care. The one called "worse" has
ordinary patients and twice the hazard. All the others give ordinary care. Times are
whole days, so they tie, and the true curves are exact on them.

The error is the squared distance from each centre's true curve, over that of lifelines'
Cox model stratified by centre. It is taken at 12 even days, for three patients and for
the case mix of all centres together. The bands are those of the same three patients.
Curves cost the most, so they are measured on every fifth data set.

Each figure has its Monte Carlo standard error, over the data sets, in brackets.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from scipy import stats

from skcopula import ClusteredSurvivalModel, NTRLevyCopula

DAYS = np.arange(1096)
_YEARS = DAYS / 365
# The cumulative hazard on each day, of a woman of 60 at stage I with a marker of 0.
BASELINES = {
    "Weibull": 0.3 * _YEARS**1.4,
    "log-normal": -stats.lognorm(1.1, scale=2).logsf(_YEARS),
    "bathtub": 0.25 * _YEARS**0.5 + 0.015 * _YEARS**4,
    "after surgery": 0.2 * -np.expm1(-12 * _YEARS) + 0.2 * _YEARS,
}
# The first centre is "sicker" and the second "worse".
SIZES = {
    "6 of 25 to 200": np.array([100, 60, 200, 25, 40, 120]),
    "16 of 4 to 60": np.r_[30, 20, np.geomspace(4, 60, 14).round().astype(int)],
}
FORMULA = "age + male + stage + marker"
COEFFICIENTS = np.array([0.03, 0.4, 0.5, 1.0, -0.25])
STAGES = np.array(["I", "II", "III"])
PATIENTS = pd.DataFrame(
    {
        "age": [45.0, 62.0, 78.0],
        "male": [False, True, True],
        "stage": STAGES,
        "marker": [2.0, 1.0, 0.3],
    }
)
TIMES = np.arange(60, 721, 60)
TARGETS = {
    "sicker flagged": "at most 0.07",
    "worse covered": "at least 0.88",
    "coefficients covered": "0.92 to 0.97",
    "error, patients": "below 1",
    "error, standardised": "below 1",
    "bands covered": "none",
    "worse flagged": "none",
}


def design_matrix(patients):
    stages = {stage: patients["stage"] == stage for stage in STAGES[1:]}
    columns = {"age": patients["age"] - 60, "male": patients["male"], **stages}
    return pd.DataFrame({**columns, "marker": patients["marker"]}).astype(float)


def true_ratio(patients):
    care = np.where(patients["centre"] == "worse", 2.0, 1.0)
    return care * np.exp(design_matrix(patients).to_numpy() @ COEFFICIENTS)


def simulate(baseline, sizes, rng):
    names = np.array(["sicker", "worse", *(f"c{k}" for k in range(2, len(sizes)))])
    centre = np.repeat(np.arange(len(sizes)), sizes)
    shift = np.r_[1.3, 0.0, rng.normal(0, 0.4, len(sizes) - 2)][centre]
    n = len(centre)
    records = pd.DataFrame(
        {
            "centre": names[centre],
            "age": rng.normal(62 + 7 * shift, 9).round(),
            "male": rng.random(n) < 0.5 + 0.1 * shift,
            "stage": STAGES[np.digitize(rng.normal(0.8 * shift), [-0.3, 0.7])],
            "marker": rng.gamma(2, 0.5, n),
        }
    )
    day = np.searchsorted(baseline, rng.standard_exponential(n) / true_ratio(records))
    limit = np.minimum(np.ceil(rng.exponential(1500, n)), rng.integers(730, 1096, n))
    return records.assign(time=np.minimum(day, limit), event=day <= limit)


def stratified_cox(records):
    """A function from patients to their curves at TIMES."""
    design = design_matrix(records).join(records[["centre", "time", "event"]])
    cox = CoxPHFitter().fit(design, "time", "event", strata=["centre"])
    hazards = cox.baseline_cumulative_hazard_.ffill().fillna(0.0)
    hazards = hazards.reindex(TIMES, method="ffill").fillna(0.0)

    def curves(patients):
        centred = design_matrix(patients) - design_matrix(records).mean()
        ratio = np.exp(centred @ cox.params_).to_numpy()
        return np.exp(-ratio[:, None] * hazards[patients["centre"]].to_numpy().T)

    return curves


def one_study(baseline, sizes, rng, with_curves):
    """Each figure's numerator and denominator."""
    records = simulate(baseline, sizes, rng)
    model = ClusteredSurvivalModel(
        NTRLevyCopula(random_state=int(rng.integers(2**31))),
        FORMULA,
        cluster=None,
        member="centre",
    ).fit(records)
    limits = model.summary()[["hazard_ratio_lower", "hazard_ratio_upper"]]
    # The formula puts its terms in an order of its own.
    terms, table = ["^age", "male", "T.II]", "T.III]", "marker"], model.coef_summary()
    table = pd.concat([table.filter(regex=term, axis=0) for term in terms])
    covered = (table["lower"] <= COEFFICIENTS) & (table["upper"] >= COEFFICIENTS)

    def holds(centre, ratio):
        return limits.loc[centre].iloc[0] <= ratio <= limits.loc[centre].iloc[1]

    return {
        "sicker flagged": (not holds("sicker", 1), 1),
        "worse covered": (holds("worse", 2), 1),
        "worse flagged": (not holds("worse", 1), 1),
        "coefficients covered": (covered.mean(), 1),
        **(curve_figures(model, records, baseline) if with_curves else {}),
    }


def curve_figures(model, records, baseline):
    cox, centres = stratified_cox(records), records[["centre"]].drop_duplicates()

    def at_each_centre(patients):
        table = centres.merge(patients, how="cross")
        return table, np.exp(-np.outer(true_ratio(table), baseline[TIMES]))

    def errors(ours, table, truth, pooled):
        gaps = (np.asarray(curves) - truth for curves in (ours, cox(table)))
        shape = -1, pooled, len(TIMES)
        return [(gap.reshape(shape).mean(axis=1) ** 2).mean() for gap in gaps]

    three, truth = at_each_centre(PATIENTS)
    estimate, lower, upper = model.predict_survival_function(three, TIMES, level=0.95)
    mix, mix_truth = at_each_centre(records[PATIENTS.columns])
    standardised = model.predict_survival_function(mix, TIMES)
    return {
        "error, patients": errors(estimate, three, truth, 1),
        "error, standardised": errors(standardised, mix, mix_truth, len(records)),
        "bands covered": (((lower <= truth) & (truth <= upper)).to_numpy().mean(), 1),
    }


def describe(studies, name):
    """A ratio of means, with its standard error by the delta method."""
    pairs = [study[name] for study in studies if name in study]
    above, below = np.array(pairs, dtype=float).T
    ratio = above.sum() / below.sum()
    error = np.linalg.norm(above - ratio * below) / below.sum()
    return f"{ratio:.3f} ({error:.3f})"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small run")
    parser.add_argument("--runs", type=int, default=50, help="data sets per design")
    options = parser.parse_args(argv)
    designs, everything = [*itertools.product(SIZES, BASELINES)], []
    for number, (size, law) in enumerate(designs[:1] if options.quick else designs):
        studies = [
            one_study(
                BASELINES[law],
                SIZES[size],
                np.random.default_rng([number, run]),
                run % 5 == 0,
            )
            for run in range(1 if options.quick else options.runs)
        ]
        everything += studies
        figures = (f"{name} {describe(studies, name)}" for name in TARGETS)
        print(f"{size}, {law}", *figures, sep="; ", flush=True)
    print(f"\nOver all {len(everything)} data sets")
    for name, target in TARGETS.items():
        print(f"{name:<24}{describe(everything, name)}  target: {target}")


if __name__ == "__main__":
    main()
