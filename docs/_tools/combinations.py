"""Write the table of docs/combinations.md from the package's rules.

Run this file after a change to the rules. A test checks that the page is current.
"""

from pathlib import Path

from skcopula._combinations import RULES, Choice, CopulaCan, FitCan, MarginCan

PAGE = Path(__file__).parents[1] / "combinations.md"
HEADER = "| This request is refused | What to do |\n|---|---|\n"
WORDS = {
    Choice.FRAILTY: "`SharedFrailtyModel`",
    Choice.GAP_TIMES: "gap times",
    Choice.INTERVALS: "interval censoring",
    Choice.LEFT_TRUNCATION: "left truncation",
    Choice.MEMBER_TRUNCATION: '`truncation="member"`',
    Choice.COVARIATE_PATH: "covariates that change with time",
    Choice.RECORD_WEIGHTS: "weights that differ within a cluster",
    Choice.TERMINAL_EVENT: "a terminal event",
    Choice.SEVERAL_TERMINAL_EVENTS: "several terminal members",
    Choice.COMPETING_RISKS: "competing risks",
    Choice.SUBCLUSTERS: "`subcluster=`",
    Choice.COVARIATES: "covariates or strata",
    Choice.OFFSET: "an offset",
    Choice.SHARED_MARGINS: "shared margins",
    Choice.PARAMETRIC_MARGINS: "parametric margins",
    Choice.NONPARAMETRIC_MARGINS: "nonparametric margins",
    Choice.DEPENDENCE: "a copula other than independence",
    Choice.ESTIMATED_THETA: "an estimated theta",
    Choice.FIXED_THETA: "a fixed theta",
    Choice.DEPENDENCE_COVARIATES: "theta by covariates",
    Choice.UNSTRUCTURED: '`structure="unstructured"`',
    Choice.SHOCK_RATES: "`symmetric=False`",
    Choice.BETA_FACTOR: "`symmetric=False` beyond a plain pair",
    Choice.NTR: "`NTRLevyCopula`",
    Choice.NO_GROUP_EFFECTS: "no group effects",
    Choice.TWO_STAGES: '`method="ifm"`',
    Choice.ONE_STAGE: "a fit in one stage",
    Choice.MOMENTS: '`method="moments"`',
    Choice.PIPELINE: "a `SurvivalMargins` step",
    Choice.HESSIAN: '`errors="hessian"`',
    Choice.SANDWICH: '`errors="sandwich"`',
}
# Who lacks each ability.
UNABLE = {
    MarginCan.TAKE_INTERVALS: "Cox margins",
    MarginCan.TAKE_LEFT_TRUNCATION: "Turnbull margins",
    MarginCan.TAKE_PATHS: "a margin without proportional hazards",
    MarginCan.SHARE_LIKELIHOOD: "a penalised margin",
    MarginCan.BE_COPULA_GRAPHIC: "any curve but Kaplan-Meier's",
    CopulaCan.TAKE_COVARIATES: "Marshall-Olkin",
    CopulaCan.TAKE_TERMINAL_EVENT: "Marshall-Olkin",
    CopulaCan.TAKE_MEMBER_TRUNCATION: "Marshall-Olkin",
    CopulaCan.TAKE_SUBCLUSTERS: "any family but the Gaussian",
    CopulaCan.REGRESS_THETA: (
        "independence, Marshall-Olkin or the unstructured Gaussian"
    ),
    CopulaCan.FIT_JOINTLY: "the unstructured Gaussian of more than two members",
    CopulaCan.GIVE_GENERATOR: "a family that is not Archimedean, or is rotated",
    FitCan.GIVE_HESSIAN: "two stages or sampling weights",
    FitCan.GIVE_INFLUENCE: "Turnbull margins",
}


def row(rule):
    parts = [words for choice, words in WORDS.items() if choice in rule.choices]
    if rule.unless is not None:
        parts.append(UNABLE[rule.unless])
    request = " + ".join(parts)
    return f"| {request[0].upper()}{request[1:]} | {rule.remedy} |\n"


def page():
    introduction = PAGE.read_text(encoding="utf-8").partition(HEADER)[0]
    return introduction + HEADER + "".join(map(row, RULES))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
