"""The laser's effect on loss of sight, allowing for the pairing of eyes."""

import argparse

from skcopula import ClaytonSurvivalCopula, CopulaRegressor, from_long
from skcopula.datasets import load_retinopathy

COLUMNS = ["estimate", "se", "lower", "upper", "hazard_ratio", "p"]


def main(argv=None):
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    eyes = load_retinopathy().frame
    adult = eyes["type"].eq("adult").astype(int)
    study = from_long(
        eyes.assign(adult=adult, trt_adult=eyes["trt"] * adult),
        time="futime",
        event="status",
        cluster="id",
        member="trt",
        covariates=["trt", "adult", "trt_adult"],
    )
    # Member 0 is the untreated eye. Columns in the same place share a coefficient.
    features = [[f"trt_{eye}", "adult", f"trt_adult_{eye}"] for eye in (0, 1)]
    for title, options in {
        "Weibull margins, joint likelihood": {"method": "mle"},
        "Cox margins, two stages": {"margins": "cox"},
    }.items():
        copula = ClaytonSurvivalCopula(shared_margins=True, **options)
        model = CopulaRegressor(copula, features=features)
        table = model.fit(study.covariates, study.data).summary()
        print(f"== {title}\n{table[COLUMNS].round(3).to_string(na_rep='')}")
        juvenile, interaction = table.loc[["trt", "trt_adult"], "hazard_ratio"]
        print(
            f"The laser multiplies the hazard by {juvenile:.2f} in juvenile-onset "
            f"diabetes, and by {juvenile * interaction:.2f} in adult-onset diabetes.\n"
        )


if __name__ == "__main__":
    main()
