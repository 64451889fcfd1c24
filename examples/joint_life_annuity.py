"""A joint-life annuity, priced with and without the dependence between spouses.

The portfolio is simulated, with Gompertz lives and a Kendall's tau of 0.34. A couple is
in it only because both were alive when they signed, so their ages then are entry times.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

from skcopula import FrankCopula, IndependenceCopula, make_pairs

# The most common age at death, and the spread around it, of husbands and of wives.
MODES, SPREADS = np.array([86, 89]), np.array([10, 8])
INTEREST, AGES, LAST_AGE = 0.03, np.array([65, 62]), 115


def true_model():
    margins = map(stats.gompertz, np.exp(-MODES / SPREADS), [0, 0], SPREADS)
    return FrankCopula.from_params(3.4, [*margins])


def by_spouse(X):
    return X.rename(columns=lambda c: c.replace("1", "husband").replace("2", "wife"))


def simulate(n_couples, rng):
    """Follow each couple for up to 25 years from the day they signed."""
    husband = rng.uniform(60, 80, n_couples)
    ages = np.column_stack([husband, husband - rng.normal(3, 3, n_couples)])
    X = true_model().sample(n_couples, entry=ages, censoring=25, random_state=rng)
    return by_spouse(X)


def outlives(model, spouse, ages, reached):
    """A spouse's chance to outlive `ages`, given the ages that both have `reached`."""
    couple = by_spouse(make_pairs([reached], events=[[0, 0]], entry=[AGES]))
    return model.predict_conditional_survival(couple, spouse, ages)[0]


def prices(model):
    """The present values of 1 at the start of each year, for a couple of `AGES`."""
    years = np.arange(LAST_AGE - AGES.max())
    # Nobody is followed from birth, so each chance is given that both are alive now.
    his, hers = AGES[:, None] + years
    husband, wife = outlives(model, 0, his, AGES), outlives(model, 1, hers, AGES)
    wife_too = [
        outlives(model, 1, [her_age], [his_age, AGES[1]])[0]
        for his_age, her_age in zip(his, hers, strict=True)
    ]
    both = husband * wife_too
    paid = {
        "while both live": both,
        "while either lives": husband + wife - both,
        "to the widow": wife - both,
    }
    return {name: chance @ (1 + INTEREST) ** -years for name, chance in paid.items()}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer couples")
    n_couples = 1000 if parser.parse_args(argv).quick else 10_000
    X = simulate(n_couples, np.random.default_rng(0))
    models = {
        "truth": true_model(),
        "dependent": FrankCopula(margins="gompertz").fit(X),
        "independent": IndependenceCopula(margins="gompertz").fit(X),
    }
    print(X.head(3).round(1).to_string(), end="\n\n")
    print(models["dependent"].summary().iloc[:2].round(2).to_string(), end="\n\n")
    print(f"The price of 1 a year at the ages {AGES.tolist()}, at {INTEREST:.0%}:")
    table = pd.DataFrame({name: prices(model) for name, model in models.items()})
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
