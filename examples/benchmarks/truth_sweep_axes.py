"""The axes of the sweep. A design takes one `Option` from each.

To add an option or an axis, add it to `AXES`, and give `Plan` any field that it sets.
The studies of shared frailties have their axes in `truth_sweep_frailty.py`.
"""

from dataclasses import dataclass, field

import numpy as np
import truth_sweep_copulas as draw
from truth_sweep_simulator import ROLES, Plan, simulate
from truth_sweep_tables import Analysis

import skcopula
from skcopula._combinations import RULES, Choice, CopulaCan, MarginCan


@dataclass
class Option:
    plan: dict = field(default_factory=dict)  # what the simulator is told
    call: dict = field(default_factory=dict)  # what the user passes
    choices: Choice = Choice.NONE  # what the table of what combines is asked
    abilities: CopulaCan | MarginCan | None = None  # as the manual states them
    needs: dict = field(default_factory=dict)  # by axis, the options it can go with
    frequency: float = 1.0  # how often it is drawn, relative to its axis
    reason: str = ""  # the words of a true warning; a study with one is not sound


ARCHIMEDEAN = ~CopulaCan.TAKE_SUBCLUSTERS
SMOOTH = ARCHIMEDEAN & ~CopulaCan.GIVE_GENERATOR
ESTIMATED = Choice.DEPENDENCE | Choice.ESTIMATED_THETA
PAIRS = {"sizes": ["pairs"]}
SMALL = {"sizes": ["pairs", "unequal"]}
PLAIN = {"covariates": ["none"], "strata": ["none"], "dependence": ["constant"]}


def family(estimator, sampler, abilities, needs=None, *, tau_factor=1.0, **call):
    plan = {"family": sampler, "tau_factor": tau_factor}
    choices = ESTIMATED if tau_factor else Choice.NONE
    return Option(plan, {"class": estimator, **call}, choices, abilities, needs or {})


def rotation(degrees, reflected):
    needs = PAIRS | {"family": ["clayton", "gumbel", "joe"]}
    if len(reflected) == 1:
        needs["members"] = ["roles"]
    return Option({"reflected": reflected}, {"rotation": degrees}, needs=needs)


def parametric(name, baseline, **plan):
    abilities = ~MarginCan.BE_COPULA_GRAPHIC
    if plan.get("time_ratios"):
        abilities &= ~MarginCan.TAKE_PATHS
    plan["baseline"] = baseline
    return Option(plan, {"margins": name}, Choice.PARAMETRIC_MARGINS, abilities)


def nonparametric(name, abilities, needs, frequency):
    plan, choices = {"baseline": "loglogistic"}, Choice.NONPARAMETRIC_MARGINS
    return Option(plan, {"margins": name}, choices, abilities, needs, frequency)


def fault(reason, needs, plan=None, call=None):
    # Independence and common shocks would hide a fault, or be a second one.
    needs = {"family": CONTINUOUS, "clusters": ["400", "1000"], **needs}
    return Option(plan or {}, call or {}, needs=needs, reason=reason)


FAMILIES = {
    "clayton": family(skcopula.ClaytonSurvivalCopula, draw.clayton, ARCHIMEDEAN),
    "gumbel": family(skcopula.GumbelHougaardCopula, draw.gumbel, ARCHIMEDEAN),
    "frank": family(skcopula.FrankCopula, draw.frank, ARCHIMEDEAN),
    "joe": family(skcopula.JoeCopula, draw.joe, ARCHIMEDEAN),
    "bb1": family(skcopula.BB1Copula, draw.bb1, ARCHIMEDEAN),
    "gaussian": family(
        skcopula.GaussianCopula, draw.gaussian, ~CopulaCan.GIVE_GENERATOR
    ),
    "student": family(
        skcopula.StudentCopula, draw.student, SMOOTH, PAIRS, df=draw.STUDENT_DF
    ),
    "plackett": family(skcopula.PlackettCopula, draw.plackett, SMOOTH, PAIRS),
    "ali-mikhail-haq": family(
        skcopula.AliMikhailHaqCopula,
        draw.ali_mikhail_haq,
        ARCHIMEDEAN,
        PAIRS,
        tau_factor=0.3,
    ),
    "marshall-olkin": family(
        skcopula.MarshallOlkinCopula,
        draw.marshall_olkin,
        CopulaCan.FIT_JOINTLY,
        PAIRS | {"clock": ["exact", "days", "rounded intervals", "visits"]},
    ),
    "independence": family(
        skcopula.IndependenceCopula,
        draw.independence,
        SMOOTH & ~CopulaCan.REGRESS_THETA,
        tau_factor=0.0,
    ),
}
CONTINUOUS = [
    name for name in FAMILIES if name not in ("marshall-olkin", "independence")
]
RIGID = ["weibull", "exponential", "gompertz", "lognormal", "loglogistic", "piecewise"]
PARAMETRIC = [*RIGID, "spline"]
PROPORTIONAL = ["weibull", "exponential", "gompertz", "spline", "piecewise", "cox"]
WIDE = SMALL | PLAIN | {"margins": [*PARAMETRIC, "kaplan-meier", "turnbull"]}
TERMINAL = {"follow-up": ["terminal event"]}
UNAWARE = {"terminal": None}
PROGRESSION = {"death_is_progression": True}
UNROUNDED = ["exact", "days", "visits"]
YEAR = 365
LONG = {"table": ["long"], "weights": ["none", "sampling"]}
STEPS = MarginCan.TAKE_LEFT_TRUNCATION | MarginCan.TAKE_PATHS

AXES = {
    "family": FAMILIES,
    "rotation": {
        "0": Option(frequency=4),
        "90": rotation(90, (0,)),
        "180": rotation(180, (0, 1)),
        "270": rotation(270, (1,)),
    },
    "tau": {str(tau): Option({"tau": tau}) for tau in (0.3, 0.45, 0.6)},
    "margins": {
        **{name: parametric(name, name) for name in RIGID[:3]},
        **{name: parametric(name, name, time_ratios=True) for name in RIGID[3:5]},
        # These two hold the truth wherever their knots fall.
        "spline": parametric("spline", "weibull"),
        "piecewise": parametric("piecewise", "exponential"),
        "kaplan-meier": nonparametric(
            "kaplan-meier",
            STEPS | MarginCan.BE_COPULA_GRAPHIC,
            {"covariates": ["none"], "clock": ["exact", "days", "years"]},
            frequency=4,
        ),
        "cox": nonparametric("cox", STEPS, {}, frequency=4),
        # Its errors take 200 refits, so its studies are few and small.
        "turnbull": nonparametric(
            "turnbull",
            MarginCan.TAKE_INTERVALS,
            PAIRS
            | {
                "covariates": ["none"],
                "clock": ["rounded intervals", "visits"],
                "clusters": ["150"],
            },
            frequency=1,
        ),
    },
    "method": {
        "auto": Option(frequency=2),
        "ifm": Option(call={"method": "ifm"}, choices=Choice.TWO_STAGES),
        "mle": Option(call={"method": "mle"}, choices=Choice.ONE_STAGE),
    },
    "clock": {
        "exact": Option(),
        "days": Option({"unit": 1}, frequency=2),
        "years": Option({"unit": YEAR}, needs={"margins": ["kaplan-meier", "cox"]}),
        "rounded intervals": Option(
            {"unit": YEAR}, {"intervals": True}, Choice.INTERVALS, frequency=0.5
        ),
        "visits": Option({"visits": True}, {"intervals": True}, Choice.INTERVALS),
    },
    "follow-up": {
        "right-censored": Option(),
        "left truncation": Option(
            {"truncated": True}, {}, Choice.LEFT_TRUNCATION, needs=SMALL, frequency=0.4
        ),
        "truncation by member": Option(
            {"truncated": True, "lost_one_by_one": True},
            {"truncation": "member"},
            Choice.MEMBER_TRUNCATION,
            needs=LONG,
        ),
        "terminal event": Option(
            {"terminal": True},
            {"terminal": ROLES[1]},
            needs={"members": ["roles"], "clock": UNROUNDED},
        ),
    },
    "clusters": {
        "150": Option({"n_clusters": 150}),
        "400": Option({"n_clusters": 400}),
        "1000": Option({"n_clusters": 1000}, frequency=0.4),
    },
    "sizes": {
        "pairs": Option(),
        "unequal": Option({"sizes": "unequal"}, frequency=2),
        "log-normal": Option({"sizes": "log-normal"}, frequency=3),
        "few large": Option(
            {"sizes": "few large"},
            needs={"weights": ["none"], "strata": ["none"], "dependence": ["constant"]},
            frequency=2,
            reason=r"(few|effective|[Oo]nly \w+|[Oo]ne) (\w+ ){0,2}clusters?",
        ),
    },
    "members": {
        "exchangeable": Option(choices=Choice.SHARED_MARGINS),
        "roles": Option(
            {"roles": True},
            needs=PAIRS | {"family": [*CONTINUOUS, "independence"]},
        ),
    },
    "covariates": {
        "none": Option(),
        "numeric": Option({"covariates": ("age", "dose")}, {}, Choice.COVARIATES),
        "text and boolean": Option(
            {"covariates": ("arm", "smoker")}, {}, Choice.COVARIATES
        ),
    },
    "records": {
        "one each": Option(),
        "episodes": Option(
            {"episodes": True},
            {"subject": "subject"},
            Choice.COVARIATE_PATH,
            needs=LONG
            | {"covariates": ["numeric"], "clock": ["exact", "days", "years"]},
        ),
    },
    "strata": {
        "none": Option(frequency=3),
        "two": Option({"strata": True}, choices=Choice.COVARIATES),
    },
    "dependence": {
        "constant": Option(frequency=4),
        "by kind": Option({"tau_by_kind": True}, choices=Choice.DEPENDENCE_COVARIATES),
    },
    "weights": {
        "none": Option(frequency=4),
        # Counts are true only where clusters are alike, which needs coarse times.
        "frequency": Option(
            {"weights": "frequency"},
            needs=PAIRS | {"clock": ["years", "rounded intervals"]},
            frequency=3,
        ),
        "sampling": Option({"weights": "sampling"}, {"weight_type": "sampling"}),
    },
    "table": {
        "long": Option(call={"table": "long"}),
        "wide": Option(call={"table": "wide"}, needs=WIDE),
        "regressor": Option(
            call={"table": "regressor"},
            needs=SMALL
            | {
                "covariates": ["numeric", "text and boolean"],
                "family": [*CONTINUOUS, "independence"],
            },
            frequency=0.5,
        ),
        "pipeline": Option(
            call={"table": "pipeline"},
            choices=Choice.PIPELINE,
            needs=WIDE,
        ),
    },
    "fault": {
        "none": Option(frequency=8),
        "forgotten terminal event": fault("terminal", TERMINAL, call=UNAWARE),
        "coarse rounding": fault(
            "round|coarse",
            {"clock": ["rounded intervals"], "margins": PARAMETRIC},
            call={"intervals": False},
        ),
        "wrong margin": fault(
            "depart from the .*margin|margin.s form",
            {"margins": RIGID},
            {"baseline": "two waves"},
        ),
        "curved covariate": fault(
            r"\bage\b.*(curved|linear|spline|bs\()",
            {"covariates": ["numeric"]},
            {"curvature": 0.5},
        ),
        "non-proportional hazards": fault(
            "proportional",
            {"covariates": ["text and boolean"], "margins": PROPORTIONAL},
            {"smokers_shape": 2.5},
        ),
        "progression-free": fault("rogression-free", TERMINAL, PROGRESSION),
        "progression-free, no terminal": fault(
            "rogression-free", TERMINAL, PROGRESSION, UNAWARE
        ),
        "episodes without subject": fault(
            "subject=",
            SMALL
            | {
                "records": ["episodes"],
                "family": ["clayton", "gumbel", "frank", "joe"],
                "rotation": ["0"],
                "members": ["exchangeable"],
                "follow-up": ["right-censored"],
            },
            call={"subject": None},
        ),
        "members lost one by one": fault(
            "truncation=.member",
            SMALL | {"follow-up": ["truncation by member"]},
            call={"truncation": None},
        ),
        "many coefficients": fault(
            r"(many|\d+) coefficients",
            PAIRS | {"covariates": ["numeric"], "clusters": ["400"]},
            {"noise_covariates": 50},
        ),
    },
}


class Design(dict):
    """The name of an option on each axis. A later axis overrides an earlier one."""

    axes = AXES
    simulate, analysis = staticmethod(simulate), Analysis

    @classmethod
    def all_options(cls):
        return [(axis, name) for axis, options in cls.axes.items() for name in options]

    def options(self):
        return [self.axes[axis][self[axis]] for axis in self.axes]

    def is_possible(self):
        needs = (pair for option in self.options() for pair in option.needs.items())
        return all(self[axis] in names for axis, names in needs)

    def plan(self):
        return Plan(
            **{k: v for option in self.options() for k, v in option.plan.items()}
        )

    def call(self):
        return {k: v for option in self.options() for k, v in option.call.items()}

    def reasons(self):
        return [option.reason for option in self.options() if option.reason]

    def choices(self):
        choices, call = Choice.NONE, self.call()
        for option in self.options():
            choices |= option.choices
        if not call.get("intervals"):
            choices &= ~Choice.INTERVALS
        if call.get("terminal"):
            choices |= Choice.TERMINAL_EVENT
        if call["margins"] == "cox":
            choices |= Choice.COVARIATES
        # Without subject=, episodes are read as members who enter late.
        if Choice.COVARIATE_PATH in choices and not call["subject"]:
            choices ^= Choice.COVARIATE_PATH | Choice.LEFT_TRUNCATION
        is_by_member = call.get("truncation") and Choice.DEPENDENCE in choices
        if Choice.MEMBER_TRUNCATION in choices and not is_by_member:
            choices ^= Choice.MEMBER_TRUNCATION | Choice.LEFT_TRUNCATION
        is_joint = choices & (Choice.TERMINAL_EVENT | Choice.LEFT_TRUNCATION)
        if "method" not in call and is_joint and Choice.PARAMETRIC_MARGINS in choices:
            choices |= Choice.ONE_STAGE
        return choices

    def abilities(self):
        copula, margin = (
            AXES[axis][self[axis]].abilities for axis in ("family", "margins")
        )
        if self["rotation"] != "0":
            copula &= ~CopulaCan.GIVE_GENERATOR
        return {CopulaCan: copula, MarginCan: margin}

    def broken_rules(self):
        """Every row of the table that refuses it. Any of them is a true reason."""
        abilities, choices = self.abilities(), self.choices()
        return [
            rule
            for rule in RULES
            if rule.choices in choices
            and (rule.unless is None or rule.unless not in abilities[type(rule.unless)])
        ]

    def __str__(self):
        return ", ".join(f"{axis}={self[axis]}" for axis in self.axes)


ALL_OPTIONS = Design.all_options()


def possible_designs(rng, fixed, kind=Design):
    """Random designs that hold the options in `fixed`, by axis."""
    axes = kind.axes
    allowed = {axis: [fixed[axis]] if axis in fixed else [*axes[axis]] for axis in axes}
    for axis, name in fixed.items():
        for other, names in axes[axis][name].needs.items():
            allowed[other] = [kept for kept in allowed[other] if kept in names]
    if not all(allowed.values()):
        return
    for _ in range(50):
        columns = []
        for axis, names in allowed.items():
            frequency = np.array([axes[axis][name].frequency for name in names])
            drawn = rng.choice(len(names), 200, p=frequency / frequency.sum())
            columns.append([names[position] for position in drawn])
        designs = (
            kind(zip(axes, row, strict=True)) for row in zip(*columns, strict=True)
        )
        yield from filter(Design.is_possible, designs)


def draw_design(number, rng, fixed, kind=Design):
    """The options take turns, so that each is met however few designs can hold it."""
    options = kind.all_options()
    axis, name = options[number % len(options)]
    for wanted in {axis: name} | fixed, fixed:
        for design in possible_designs(rng, wanted, kind):
            # Refusals teach less than fits, so most are passed over.
            if not design.broken_rules() or rng.random() < 0.2:
                return design
    raise ValueError(f"No design holds {fixed}.")
