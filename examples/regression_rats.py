"""A drug's effect on tumours in litters of three rats, one of them treated."""

import argparse

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, GumbelHougaardCopula
from skcopula.datasets import load_rats

COPULAS = {
    "Clayton, Weibull, joint": ClaytonSurvivalCopula(method="mle"),
    "Gumbel-Hougaard, Weibull, joint": GumbelHougaardCopula(method="mle"),
    "Clayton, Weibull, two-stage": ClaytonSurvivalCopula(),
    "Clayton, Cox, two-stage": ClaytonSurvivalCopula(margins="cox"),
}


def report(title, copula, X, y, common=()):
    features = [[f"rx_{rat}", *common] for rat in (1, 2, 3)]
    model = CopulaRegressor(copula.set_params(shared_margins=True), features=features)
    table = model.fit(X, y).summary()
    ratio = table.loc["rx"].filter(like="hazard_ratio")
    tau = table.loc["kendall_tau", ["estimate", "lower", "upper"]]
    interval = "{:.2f} ({:.2f} to {:.2f})".format
    print(f"{title:<36}{interval(*ratio):<24}{interval(*tau)}")


def main(argv=None):
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    study = load_rats()
    X = study.covariates.assign(male=study.covariates["sex"].eq("m")).drop(
        columns="sex"
    )
    print(f"{'':<36}{'hazard ratio':<24}Kendall's tau in a litter")
    for title, copula in COPULAS.items():
        report(title, copula, X, study.data)
    print("\nEach litter is of one sex, which accounts for some of the dependence:")
    title = "Clayton, Weibull, joint"
    report(title, COPULAS[title], X, study.data, common=["male"])


if __name__ == "__main__":
    main()
