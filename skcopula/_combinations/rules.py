"""The rows of the table: each unsound request, with its cause and its remedy."""

from __future__ import annotations

from .choices import Choice, CopulaCan, FitCan, MarginCan, Rule

_TRUNCATION_BIAS = (
    "With entry times, two stages are biased: a cluster is in the data only because "
    "all its members outlived theirs, so each member's selection depends on the others."
)
_TERMINAL_FIRST = "With terminal=, method='ifm' fits the terminal member's margin alone"
_SHOCK_RATES = (
    "symmetric=False estimates the shocks' rates, and with them the margins and theta, "
    "by maximum likelihood."
)
_USE_SPLINES = "Use margins='spline', which is flexible too and is fitted jointly."
_BY_MEMBER = (
    "If members were lost one by one, and not whole clusters, pass "
    "truncation='member' to ClusteredSurvivalModel."
)
_BY_PAIRS = "truncation='member' fits the margins alone, and then theta pair by pair"
_NOT_PROPORTIONAL = (
    "log-normal, log-logistic and cure margins, and parametric lifelines fitters, do "
    "not have them."
)
_COPULA_GRAPHIC = (
    Choice.TERMINAL_EVENT | Choice.NONPARAMETRIC_MARGINS | Choice.DEPENDENCE
)
_TWO_STAGES = Choice.TWO_STAGES | Choice.DEPENDENCE

# The first row that applies gives the refusal.
RULES = (
    # A shared frailty multiplies the hazards of a whole cluster's spells at risk
    Rule(
        Choice.FRAILTY,
        MarginCan.TAKE_PATHS,
        "A frailty multiplies the hazard, so its baseline needs proportional hazards, "
        "which log-normal, log-logistic and cure distributions do not have.",
        "Use baseline='spline' or 'cox', or such margins in ClusteredSurvivalModel.",
    ),
    Rule(
        Choice.FRAILTY | Choice.INTERVALS,
        None,
        "SharedFrailtyModel needs exact or right-censored times, and a pair of columns "
        "in time= is an interval that holds the event.",
        "Pass a spell's start as entry= and its stop as time=. For interval "
        "censoring, use ClusteredSurvivalModel.",
    ),
    Rule(
        Choice.FRAILTY | Choice.MEMBER_TRUNCATION,
        None,
        "Under truncation='member' the members that were lost are unknown, so a "
        "frailty has no likelihood.",
        "Use ClusteredSurvivalModel, which fits it pair by pair.",
    ),
    Rule(
        Choice.FRAILTY | Choice.RECORD_WEIGHTS,
        None,
        "The weights differ within a cluster, but a shared frailty has one likelihood "
        "for the whole cluster, which takes one weight.",
        "Give each cluster one weight, or use ClusteredSurvivalModel with "
        "IndependenceCopula(weight_type='sampling').",
    ),
    Rule(
        Choice.FRAILTY | Choice.GAP_TIMES | Choice.TERMINAL_EVENT,
        None,
        "Without entry=, each of a subject's records is timed from 0, so the hazard of "
        "death would start afresh at every recurrence.",
        "Name each spell's start in entry=, and add gap times up to give its stop.",
    ),
    # What a family cannot take
    *(
        Rule(
            choice,
            CopulaCan.TAKE_COVARIATES,
            f"The {{copula}} copula cannot take {words} the margins unequal, as its "
            "likelihood needs common shocks at equal times.",
            "Use symmetric=False. If a cluster's members always have the same values, "
            "shared_margins=True takes them too.",
        )
        for choice, words in (
            (Choice.OFFSET, "an offset that makes"),
            (Choice.COVARIATES, "covariates or strata that make"),
        )
    ),
    Rule(
        Choice.MEMBER_TRUNCATION,
        CopulaCan.TAKE_MEMBER_TRUNCATION,
        f"{_BY_PAIRS}, which needs a smooth family. The {{copula}} copula lets members "
        "fail at one instant.",
        "With truncation='member', use a family such as GumbelHougaardCopula.",
    ),
    Rule(
        Choice.MEMBER_TRUNCATION,
        CopulaCan.FIT_JOINTLY,
        "truncation='member' is not available for an unstructured matrix of more than "
        "2 members.",
        "Use structure='exchangeable', or fit 2 members at a time.",
    ),
    Rule(
        Choice.TERMINAL_EVENT,
        CopulaCan.TAKE_TERMINAL_EVENT,
        "The {copula} copula lets members fail at one instant, which a terminal event "
        "rules out.",
        "With terminal=, use a family such as GumbelHougaardCopula.",
    ),
    Rule(
        Choice.SUBCLUSTERS | Choice.UNSTRUCTURED,
        None,
        "subcluster= and structure='unstructured' each say which members are more "
        "alike.",
        "Use one of them.",
    ),
    Rule(
        Choice.SUBCLUSTERS,
        CopulaCan.TAKE_SUBCLUSTERS,
        "subcluster= needs two levels of dependence, and the {copula} copula has one.",
        "Use GaussianCopula, or leave subcluster out.",
    ),
    Rule(
        Choice.DEPENDENCE_COVARIATES,
        CopulaCan.REGRESS_THETA,
        "The {copula} copula has no single theta for covariates to act on.",
        "Use a family such as ClaytonSurvivalCopula, or leave them out. For common "
        "shocks, use MarshallOlkinCopula(symmetric=False).",
    ),
    Rule(
        Choice.DEPENDENCE_COVARIATES | Choice.FIXED_THETA,
        None,
        "theta is fixed, so it cannot also depend on covariates.",
        "Pass theta=None to the copula, or leave the covariates of the dependence out.",
    ),
    Rule(
        Choice.ONE_STAGE,
        CopulaCan.FIT_JOINTLY,
        "An unstructured matrix of more than 2 members is fitted pair by pair after "
        "the margins, so it has no joint likelihood to maximise or profile, as "
        "method='mle', entry times and terminal events need.",
        "Use structure='exchangeable', or 2 members.",
    ),
    Rule(
        Choice.INTERVALS | Choice.MOMENTS,
        None,
        "method='moments' needs to see which member failed first, and intervals hide "
        "that.",
        "Leave method at 'auto', which takes them.",
    ),
    *(
        Rule(Choice.SHOCK_RATES | choice, None, _SHOCK_RATES, remedy)
        for choice, remedy in (
            (Choice.PIPELINE, "Use it without a SurvivalMargins step."),
            (Choice.FIXED_THETA, "Leave theta at None."),
            (Choice.TWO_STAGES, "Leave method at 'auto'."),
            (Choice.MOMENTS, "Leave method at 'auto'."),
            (
                Choice.NONPARAMETRIC_MARGINS,
                "That needs hazards: use margins='spline', which is flexible too.",
            ),
        )
    ),
    Rule(
        Choice.BETA_FACTOR | Choice.INTERVALS,
        None,
        "symmetric=False takes intervals only for two named members with Weibull or "
        "exponential margins of their own, and no covariates, strata or offset. "
        "Otherwise it needs exact times, to see which members failed together.",
        "Fit such a pair, or use GumbelHougaardCopula.",
    ),
    Rule(
        Choice.BETA_FACTOR,
        MarginCan.SHARE_LIKELIHOOD,
        "symmetric=False fits all the shocks together, and that would ignore the "
        "margin's penalizer.",
        "Use penalizer=0.",
    ),
    Rule(
        Choice.NTR | Choice.INTERVALS,
        None,
        "NTRLevyCopula puts a jump at each event, so it needs exact or right-censored "
        "times, and these data have intervals or left censoring.",
        "Fit a parametric copula, which takes them; margins='spline' assumes little "
        "about the distribution.",
    ),
    Rule(
        Choice.NTR | Choice.COVARIATES | Choice.NO_GROUP_EFFECTS,
        None,
        "With a given theta or group_effects=False, NTRLevyCopula has no clocks for "
        "covariates to act on. Its posterior then reads only the numbers at risk, and "
        "does not hold for members whose hazards differ.",
        "Leave theta and group_effects at 'auto', or leave the formula out.",
    ),
    *(
        Rule(
            Choice.NTR | choice,
            None,
            f"NTRLevyCopula has no likelihood for {words}.",
            remedy,
        )
        for choice, words, remedy in (
            (
                Choice.COVARIATE_PATH,
                "covariates or strata that change with time",
                "Use a family such as ClaytonSurvivalCopula(margins='cox').",
            ),
            (
                Choice.OFFSET,
                "an offset",
                "Use a family such as ClaytonSurvivalCopula(margins='cox').",
            ),
            (
                Choice.RECORD_WEIGHTS,
                "weights that differ within a cluster",
                "Give each cluster one weight, or use IndependenceCopula.",
            ),
        )
    ),
    # Weights by record need a likelihood that is a sum over the records
    Rule(
        Choice.RECORD_WEIGHTS | Choice.DEPENDENCE,
        None,
        "The weights differ within a cluster, but the {copula} copula has one "
        "likelihood for the whole cluster, which takes one weight.",
        "Give each cluster one weight, or use IndependenceCopula.",
    ),
    Rule(
        Choice.RECORD_WEIGHTS | Choice.TERMINAL_EVENT,
        None,
        "With terminal=, a cluster's records describe one subject, so their weights "
        "cannot differ.",
        "Give each cluster one weight, or leave terminal out.",
    ),
    Rule(
        Choice.RECORD_WEIGHTS | Choice.ONE_STAGE,
        None,
        "method='mle' maximises the clusters' likelihoods, which take one weight each, "
        "and these weights differ within a cluster.",
        "Leave method at 'auto'.",
    ),
    # Members that were lost one by one leave no likelihood of the whole cluster
    Rule(
        Choice.MEMBER_TRUNCATION | Choice.TERMINAL_EVENT,
        None,
        f"{_BY_PAIRS}. With terminal=, that is biased: the terminal event censors the "
        "other members, and is not independent of them.",
        "If a subject is in the data only when free of all its events at entry, pass "
        "truncation='cluster'.",
    ),
    Rule(
        Choice.MEMBER_TRUNCATION | Choice.ONE_STAGE,
        None,
        f"{_BY_PAIRS}. The members that were lost are unknown, so there is no "
        "likelihood of a whole cluster for method='mle' to maximise.",
        "Leave method at 'auto'.",
    ),
    # A pipeline fits in two stages
    Rule(
        Choice.PIPELINE | Choice.LEFT_TRUNCATION,
        None,
        f"A SurvivalMargins step fits in two stages. {_TRUNCATION_BIAS}",
        "Drop the step, and give the copula margins='weibull' or margins='spline'.",
    ),
    Rule(
        Choice.PIPELINE | Choice.TERMINAL_EVENT,
        None,
        "A SurvivalMargins step fits every margin alone. With terminal=, that is "
        "biased: the terminal event censors the other members, and is not independent "
        "of them.",
        "Use the copula without the pipeline.",
    ),
    Rule(
        Choice.PIPELINE | Choice.ONE_STAGE,
        None,
        "method='mle' refits the margins, which a copula after a SurvivalMargins step "
        "cannot do.",
        "Use the copula without the pipeline.",
    ),
    # What a margin cannot take
    Rule(
        Choice.INTERVALS,
        MarginCan.TAKE_INTERVALS,
        "Cox's partial likelihood needs the order of the events, which intervals and "
        "left censoring hide.",
        "Use margins='spline', which also gives hazard ratios on a flexible baseline.",
    ),
    Rule(
        Choice.COVARIATE_PATH,
        MarginCan.TAKE_PATHS,
        "Covariates that change with time need proportional hazards, and "
        f"{_NOT_PROPORTIONAL}",
        "Use margins='weibull', 'spline' or 'cox'.",
    ),
    Rule(
        Choice.OFFSET,
        MarginCan.TAKE_PATHS,
        "An offset multiplies the hazard, so it needs proportional hazards, and "
        f"{_NOT_PROPORTIONAL}",
        "Use margins='weibull', 'spline' or 'cox', or make the offset a covariate.",
    ),
    Rule(
        Choice.LEFT_TRUNCATION,
        MarginCan.TAKE_LEFT_TRUNCATION,
        "Turnbull's curve of interval-censored times cannot take entry times.",
        _USE_SPLINES,
    ),
    Rule(
        Choice.LEFT_TRUNCATION | Choice.DEPENDENCE | Choice.NONPARAMETRIC_MARGINS,
        None,
        "With entry times that select whole clusters, the margins must be fitted "
        "together with the copula, and Kaplan-Meier, Turnbull and Cox margins have no "
        "likelihood for that.",
        f"{_USE_SPLINES} {_BY_MEMBER}",
    ),
    *(
        Rule(
            choice | Choice.TERMINAL_EVENT | Choice.NONPARAMETRIC_MARGINS,
            None,
            f"With terminal=, Kaplan-Meier and Cox margins cannot take {words}.",
            _USE_SPLINES,
        )
        for choice, words in (
            (Choice.LEFT_TRUNCATION, "entry times"),
            (Choice.COVARIATE_PATH, "covariates or strata that change with time"),
        )
    ),
    Rule(
        Choice.ONE_STAGE | Choice.NONPARAMETRIC_MARGINS,
        None,
        "method='mle' needs margins with a density, which Kaplan-Meier and Cox margins "
        "lack.",
        "Use method='ifm', or margins such as 'weibull'.",
    ),
    *(
        Rule(
            choice | Choice.DEPENDENCE | Choice.PARAMETRIC_MARGINS,
            MarginCan.SHARE_LIKELIHOOD,
            f"With {words}, margins are fitted together with the copula, and that "
            "would ignore the margin's penalizer.",
            "Use penalizer=0.",
        )
        for choice, words in (
            (Choice.TERMINAL_EVENT, "terminal="),
            (Choice.LEFT_TRUNCATION, "entry times"),
        )
    ),
    Rule(
        Choice.ONE_STAGE,
        MarginCan.SHARE_LIKELIHOOD,
        "method='mle' would ignore the margin's penalizer.",
        "Use method='ifm', or penalizer=0.",
    ),
    # Two stages need a margin that the data identify alone
    Rule(
        Choice.LEFT_TRUNCATION | _TWO_STAGES,
        None,
        f"method='ifm' fits the margins first. {_TRUNCATION_BIAS}",
        "Leave method at 'auto', which fits everything at once. In place of "
        f"Kaplan-Meier or Cox margins, use margins='spline'. {_BY_MEMBER}",
    ),
    Rule(
        Choice.SEVERAL_TERMINAL_EVENTS | _TWO_STAGES | Choice.PARAMETRIC_MARGINS,
        None,
        f"{_TERMINAL_FIRST}. Several terminal events censor each other, and are not "
        "independent, so none of their margins can be fitted alone.",
        "Leave method at 'auto', which fits everything at once.",
    ),
    Rule(
        Choice.TERMINAL_EVENT
        | Choice.SHARED_MARGINS
        | _TWO_STAGES
        | Choice.PARAMETRIC_MARGINS,
        None,
        f"{_TERMINAL_FIRST}, and a shared margin is also that of the members whom the "
        "terminal event censors.",
        "Give each member a margin of its own, or leave method at 'auto'.",
    ),
    # Under a terminal event, nonparametric margins need the copula-graphic estimator
    Rule(
        _COPULA_GRAPHIC,
        MarginCan.BE_COPULA_GRAPHIC,
        "With terminal=, the margins cannot all be fitted alone, as the terminal event "
        "censors the others informatively. Kaplan-Meier margins of exact and "
        "right-censored times can be corrected for that, but Cox's and other curves "
        "cannot.",
        _USE_SPLINES,
    ),
    Rule(
        _COPULA_GRAPHIC,
        CopulaCan.GIVE_GENERATOR,
        "With terminal=, Kaplan-Meier margins need an Archimedean copula, such as "
        "ClaytonSurvivalCopula, and the {copula} copula is none.",
        _USE_SPLINES,
    ),
    Rule(
        _COPULA_GRAPHIC | Choice.SHARED_MARGINS,
        None,
        "With terminal=, Kaplan-Meier margins cannot be shared.",
        _USE_SPLINES,
    ),
    Rule(
        _COPULA_GRAPHIC | Choice.DEPENDENCE_COVARIATES,
        None,
        "With terminal=, Kaplan-Meier margins cannot go with a theta by covariates.",
        _USE_SPLINES,
    ),
    Rule(
        _COPULA_GRAPHIC | Choice.COMPETING_RISKS | Choice.ESTIMATED_THETA,
        None,
        "Under competing risks only the first event is seen, so without parametric "
        "margins every theta fits the data equally well.",
        "Fix theta, and see what a range of values implies with "
        "skcopula.diagnostics.sensitivity_table.",
    ),
    # Standard errors
    Rule(
        Choice.HESSIAN,
        FitCan.GIVE_HESSIAN,
        "errors='hessian' is valid only at the maximum of the data's whole likelihood, "
        "which a two-stage fit and sampling weights lack.",
        "Use errors='sandwich', or fit with method='mle' and no sampling weights.",
    ),
    Rule(
        Choice.SANDWICH,
        FitCan.GIVE_INFLUENCE,
        "errors='sandwich' is not valid for Turnbull's margins, whose curves settle "
        "too slowly for it.",
        "Use errors='auto', which is the bootstrap.",
    ),
)
