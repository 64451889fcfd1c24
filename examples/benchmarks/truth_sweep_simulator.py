"""Studies whose truth is known. Nothing here comes from skcopula.

A `Plan` describes a study, and `simulate` returns its records, with times in days.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from truth_sweep_copulas import independence, positive_stable

SCALE = 1500  # days
# Each baseline takes a cumulative hazard to its time, in units of the scale.
BASELINES = {
    "exponential": lambda hazard: hazard,
    "weibull": lambda hazard: hazard ** (1 / 1.5),
    "lognormal": lambda hazard: np.exp(0.8 * stats.norm.isf(np.exp(-hazard)) - 0.3),
    "loglogistic": lambda hazard: 0.75 * np.expm1(np.minimum(hazard, 500)) ** 0.5,
    "gompertz": lambda hazard: np.log1p(3 * hazard) / 1.5,
    "peaked": lambda hazard: 0.5 * np.expm1(np.minimum(hazard, 500)) ** 0.3,
    "two waves": lambda hazard: np.interp(
        hazard, [0, 0.1, 0.6, 0.7, 2, 1000], [0, 0.15, 0.3, 1.2, 1.5, 500]
    ),
}
# Each takes the number of clusters that was asked for to the clusters' sizes.
SIZES = {
    "pairs": lambda n, rng: np.full(n, 2),
    "unequal": lambda n, rng: rng.choice([1, 1, 2, 2, 3, 5], n),
    "log-normal": lambda n, rng: np.ceil(rng.lognormal(0.7, 1, n // 2)).astype(int),
    "few large": lambda n, rng: rng.integers(15, 45, 15),
}
COEFFICIENTS = {
    "age": 0.03,
    "dose": -0.4,
    "arm[T.low]": 0.3,
    "arm[T.placebo]": 0.6,
    "smoker": 0.5,
}
# In sorted order, which is how a long table numbers them for a rotation.
ROLES = ("illness", "mortality")


@dataclass
class Plan:
    family: Callable = independence
    tau: float = 0.0
    tau_factor: float = 1.0  # for a family with a narrow range
    tau_by_kind: bool = False
    reflected: tuple = ()  # the members whose early and late failures change places
    baseline: str = "weibull"
    time_ratios: bool = False
    n_clusters: int = 300
    sizes: str = "pairs"
    roles: bool = False  # each member of a pair has its own margin
    covariates: tuple = ()
    strata: bool = False
    unit: float = 0  # times are rounded up to it
    visits: bool = False
    truncated: bool = False
    lost_one_by_one: bool = False  # else a cluster is lost with any of its members
    episodes: bool = False  # each member's dose changes once, after its entry
    terminal: bool = False
    weights: str | None = None
    # Of a frailty's study, which `simulate_frailty` draws
    frailty: str | None = None
    recurrent: str | None = None  # on the clock "calendar" or "gap"
    alpha: float | None = None  # the frailty's power in the hazard of death, if any
    unselected_entry: bool = False  # subjects enter late, and none is lost
    absence: float = 0.0  # days out of sight, after the change of dose
    # Planted faults
    curvature: float = 0.0  # of the effect of age
    smokers_shape: float = 1.0  # any other value makes their hazard not proportional
    death_is_progression: bool = False
    noise_covariates: int = 0


@dataclass
class Truth:
    taus: dict  # by kind of cluster, or under None
    coefficients: dict = field(default_factory=dict)  # by the name of the row
    time: float = 0.0
    survival: float = 1.0  # of the first record, at that time
    path: dict = field(default_factory=dict)  # its starts and doses, if these change
    others: dict = field(default_factory=dict)  # by the name of the row


def _covariates(plan, rng):
    oversampling = (2 if plan.truncated else 1) * (2 if plan.weights else 1)
    sizes = SIZES[plan.sizes](plan.n_clusters * oversampling, rng)
    n, cluster = len(sizes), np.repeat(np.arange(len(sizes)), sizes)
    position = np.arange(len(cluster)) - (np.cumsum(sizes) - sizes)[cluster]

    def balanced(*levels):
        return rng.permutation(np.resize(levels, n))[cluster]

    columns = {
        "cluster": cluster,
        "position": position,
        "age": np.round(rng.normal(60, 10, n))[cluster],
        "dose": rng.normal(size=len(cluster)),
        "arm": balanced("high", "low", "placebo"),
        "smoker": rng.random(len(cluster)) < 0.4,
        "site": balanced("north", "south"),
        "kind": balanced("fraternal", "identical"),
    }
    for number in range(plan.noise_covariates):
        columns[f"noise{number}"] = rng.normal(size=n)[cluster]
    return pd.DataFrame(columns)


def term_values(records, term):
    """The column of the design for a term such as "age" or "arm[T.low]"."""
    column, _, level = term.removesuffix("]").partition("[T.")
    return (records[column] == level if level else records[column]).astype(float)


def terms_of(plan):
    return [term for term in COEFFICIENTS if term.split("[")[0] in plan.covariates]


def _lifetimes(plan, records, hazard):
    """The times at which the records' cumulative hazards reach these values."""
    centred = records.assign(age=records["age"] - 60)
    effect = np.zeros(len(records))
    for term in terms_of(plan):
        effect += COEFFICIENTS[term] * term_values(centred, term).to_numpy()
    effect += plan.curvature * ((centred["age"].to_numpy() / 10) ** 2 - 1)
    scale = np.full(len(records), float(SCALE))
    if plan.roles:
        # Death comes later, and its coefficients are half as large.
        is_second = records["position"].to_numpy() == 1
        scale[is_second] *= 1.3
        effect[is_second] /= 2
    if plan.strata:
        scale[records["site"].to_numpy() == "south"] *= 0.7
    if plan.time_ratios:
        scale, effect = scale * np.exp(effect), 0
    shape = np.where(records["smoker"], plan.smokers_shape, 1)
    return scale * BASELINES[plan.baseline]((hazard / np.exp(effect)) ** (1 / shape))


def _hazards_at(plan, records, time):
    """The inverse of `_lifetimes`, by bisection of the logarithm."""
    low, high = np.full(len(records), -30.0), np.full(len(records), 6.0)
    for _ in range(35):
        middle = (low + high) / 2
        is_early = _lifetimes(plan, records, np.exp(middle)) < time
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return np.exp(high)


def _lifetimes_along_paths(plan, records, hazard):
    """After its change, a record gathers hazard as one with the later dose does."""
    later = records.assign(dose=records["later_dose"])
    change = records["change"].to_numpy()
    left = hazard - _hazards_at(plan, records, change)
    after = _lifetimes(plan, later, _hazards_at(plan, later, change) + left.clip(0))
    return np.where(left > 0, after, _lifetimes(plan, records, hazard))


def _split_at_changes(records):
    records = records.assign(subject=np.arange(len(records)))
    changes = records["change"] < records["time"]
    first = records.assign(
        time=np.minimum(records["time"], records["change"]),
        event=records["event"] * ~changes,
    )
    second = records.assign(entry=records["change"], dose=records["later_dose"])
    return pd.concat([first, second[changes]]).sort_values(["subject", "entry"])


def _cumulative_hazards(plan, records, taus, rng):
    survival = np.empty(len(records))
    for kind, tau in taus.items():
        chosen = ((records["kind"] == kind) | (kind is None)).to_numpy()
        cluster = pd.factorize(records["cluster"][chosen])[0]
        survival[chosen] = plan.family(tau, cluster, rng)
    survival = np.where(
        records["position"].isin(plan.reflected), 1 - survival, survival
    )
    return -np.log(np.clip(survival, 1e-300, 1 - 1e-15))


def _rounded_up(plan, times):
    return np.ceil(times / plan.unit) * plan.unit if plan.unit else times


def _enrol(plan, records, rng):
    """Add the entry, and the time and size of any change of dose."""
    n = len(records)
    entry = _rounded_up(plan, SCALE * rng.uniform(-0.2, 0.4, n).clip(0))
    if not plan.lost_one_by_one:
        entry = entry[records["cluster"]]
    records = records.assign(entry=plan.truncated * entry)
    if plan.episodes:
        wait = _rounded_up(plan, SCALE * rng.uniform(0.05, 0.8, n))
        records["change"] = records["entry"] + wait
        records["later_dose"] = rng.normal(size=n)
    return records


def _observe(plan, records, lifetime, rng):
    """Add the time and event, and the interval that holds the lifetime."""
    cluster, n = records["cluster"].to_numpy(), records["cluster"].iloc[-1] + 1
    entry, rounded_up = records["entry"].to_numpy(), partial(_rounded_up, plan)
    stop = entry + rounded_up(SCALE * rng.uniform(0.4, 2.5, n))[cluster]
    if plan.terminal:
        stop[::2] = np.minimum(stop[::2], lifetime[1::2])
    else:
        # Some members drop out before their cluster's follow-up ends.
        dropout = entry + rounded_up(rng.exponential(8 * SCALE, len(cluster)))
        stop = np.minimum(stop, dropout)
    event, time = lifetime <= stop, rounded_up(np.minimum(lifetime, stop))
    if plan.death_is_progression:
        event[::2] |= event[1::2]
    lower, upper = np.where(event, time - plan.unit, time), time.copy()
    if plan.visits:
        # Each cluster has its own gap between visits, and a last one at the end.
        gap = SCALE * rng.uniform(0.1, 0.4, n)[cluster]
        before = entry + np.floor((time - entry) / gap) * gap
        hidden = event & ~(plan.terminal & (records["position"].to_numpy() == 1))
        lower[hidden] = before[hidden]
        upper[hidden] = np.minimum(before + gap, stop)[hidden]
    upper[~event] = np.inf
    records = records.assign(
        time=time, event=event.astype(int), lower=lower, upper=upper
    )
    if plan.lost_one_by_one:
        return records[lifetime > entry]
    is_lost = np.bincount(cluster, lifetime <= entry) > 0
    return records[~is_lost[cluster]]


def _weigh(plan, records, rng):
    clusters = records.groupby("cluster")
    if plan.weights == "sampling":
        # Clusters in which all had events are three times as likely to be sampled.
        chance = np.where(clusters["event"].transform("min") == 1, 0.9, 0.3)
        draw = rng.random(records["cluster"].max() + 1)[records["cluster"]]
        return records.assign(weight=1 / chance)[draw < chance]
    if plan.weights == "frequency":
        # Pairs that are alike in all that the model reads are listed once.
        columns = ["entry", "time", "event", *plan.covariates]
        columns += ["site"] * plan.strata + ["kind"] * plan.tau_by_kind
        pairs = records.groupby(columns).ngroup().to_numpy().reshape(-1, 2)
        _, first, count = np.unique(pairs, True, return_counts=True, axis=0)
        weight = np.bincount(first, count, len(pairs)).astype(int).repeat(2)
        return records.assign(weight=weight)[weight > 0]
    return records


def _true_coefficients(plan):
    # A covariate whose effect has the wrong form has no true coefficient.
    misspecified = {"age": plan.curvature != 0, "smoker": plan.smokers_shape != 1}
    terms = [term for term in terms_of(plan) if not misspecified.get(term)]
    factors = {f"[{ROLES[0]}]": 1, f"[{ROLES[1]}]": 0.5} if plan.roles else {"": 1}
    return {
        term + suffix: COEFFICIENTS[term] * factor
        for term in terms
        for suffix, factor in factors.items()
    }


def _true_survival(plan, record):
    """A time that can be recorded, near the record's median; its survival and path."""
    step, middle = plan.unit or 1, _lifetimes(plan, record, np.array([0.5]))[0]
    time = np.ceil(min(middle, SCALE) / step) * step
    hazard, path = _hazards_at(plan, record, time), {}
    if plan.episodes:
        change = time // (2 * step) * step or time
        later = record.assign(dose=record["later_dose"])
        hazard = _hazards_at(plan, record, change) + _hazards_at(plan, later, time)
        hazard -= _hazards_at(plan, later, change)
        doses = [record["dose"].item(), later["dose"].item()]
        path = {"entry": [0, change], "dose": doses}
    return time, np.exp(-hazard.item()), path


def simulate(plan, rng):
    """The records of one study, cluster by cluster, and the truth behind them."""
    tau = plan.tau * plan.tau_factor
    taus = (
        {"fraternal": 0.7 * tau, "identical": tau} if plan.tau_by_kind else {None: tau}
    )
    records = _enrol(plan, _covariates(plan, rng), rng)
    lifetimes_of = _lifetimes_along_paths if plan.episodes else _lifetimes
    lifetime = lifetimes_of(
        plan, records, _cumulative_hazards(plan, records, taus, rng)
    )
    records = _weigh(plan, _observe(plan, records, lifetime, rng), rng)
    if plan.episodes:
        records = _split_at_changes(records)
    records = records.reset_index(drop=True)
    sign = (-1) ** len(plan.reflected)
    taus = {kind: sign * tau for kind, tau in taus.items() if tau}
    truth = Truth(taus, _true_coefficients(plan), *_true_survival(plan, records[:1]))
    return records, truth


# A frailty's study. `Plan.tau` is the gamma's and the stable's; it sets theta for all.
RATE = 1.5  # of recurrences, relative to the baseline
MOST_EVENTS = 40  # follow-up stops there, as a stable frailty has no mean


def frailty_theta(plan):
    return 1 - plan.tau if plan.frailty == "stable" else 2 * plan.tau / (1 - plan.tau)


def _frailty_distribution(plan):
    theta = frailty_theta(plan)
    if plan.frailty == "gamma":
        return stats.gamma(1 / theta, scale=theta)
    return stats.lognorm(np.sqrt(theta))


def _frailties(plan, n, rng):
    if plan.frailty == "stable":
        return positive_stable(frailty_theta(plan), n, rng)
    return _frailty_distribution(plan).rvs(n, random_state=rng).clip(1e-100)


def _of_death(plan, records):
    """Death is the second member of a pair, with its own scale and coefficients."""
    return replace(plan, roles=True), records.assign(position=1)


def _within(spells, start, stop):
    """What is observed of the spells in (start, stop]."""
    is_observed = (spells["time"] > start) & (spells["entry"] < stop)
    ends = spells[["event", "died"]].mul(spells["time"] <= stop, axis=0)
    times = {
        "entry": np.maximum(spells["entry"], start),
        "time": np.minimum(spells["time"], stop),
    }
    return spells.assign(**times, **ends)[is_observed]


def _recurrences(plan, subjects, frailty, lifetimes_of, rng):
    """Each subject's spells, from one event to the next."""
    n, rounded_up = len(subjects), partial(_rounded_up, plan)
    spells = subjects.loc[subjects.index.repeat(MOST_EVENTS)].reset_index(drop=True)
    steps = rng.exponential(size=(n, MOST_EVENTS)) / (RATE * frailty[:, None])
    if plan.recurrent == "gap":
        gaps = rounded_up(lifetimes_of(plan, spells, steps.ravel()))
        time = gaps.reshape(n, -1).cumsum(axis=1)
    else:
        time = rounded_up(lifetimes_of(plan, spells, steps.cumsum(axis=1).ravel()))
    time, entry = time.reshape(n, -1), subjects["entry"].to_numpy()
    # A further event on one day moves a little later, so that its spell has a length.
    nudge = plan.unit / 64 * np.arange(MOST_EVENTS)
    time = np.maximum.accumulate(time - nudge, axis=1) + nudge
    end, death = (
        entry + rounded_up(SCALE * rng.uniform(0.4, 1.5, n)),
        np.full(n, np.inf),
    )
    if plan.alpha is not None:
        hazard = rng.exponential(size=n) / frailty**plan.alpha
        death = rounded_up(lifetimes_of(*_of_death(plan, subjects), hazard))
    # Death ends the first spell that reaches it, and there are no more.
    is_late, event = time >= death[:, None], time <= death[:, None]
    time = np.minimum(time, death[:, None])
    spells = spells.assign(
        entry=np.column_stack([np.zeros(n), time[:, :-1]]).ravel(),
        time=time.ravel(),
        event=event.ravel(),
        died=is_late.ravel(),
    )[is_late.cumsum(axis=1).ravel() <= 1]
    spells = _within(spells, entry[spells["cluster"]], end[spells["cluster"]])
    if plan.episodes:
        first = _within(spells, 0, spells["change"])
        later = _within(spells, spells["change"] + plan.absence, np.inf)
        spells = pd.concat([first, later.assign(dose=later["later_dose"])])
    if plan.recurrent == "gap":
        spells = spells.assign(time=spells["time"] - spells["entry"], entry=0.0)
    return spells


def _frailty_nodes(plan):
    """Values and weights for a mean over the frailty."""
    if plan.frailty == "stable":  # these draws leave an error of 0.001 at most
        z = _frailties(plan, 250_000, np.random.default_rng(0))
        return z, np.full(len(z), 1 / len(z))
    scores = np.linspace(-7, 7, 281)
    density = stats.norm.pdf(scores)
    z = _frailty_distribution(plan).isf(stats.norm.sf(scores))
    return z, density / density.sum()


def _frailty_predictions(plan, record):
    """A time, the chance of no event (or of no death) by then, and the mean count."""
    time = _true_survival(replace(plan, episodes=False), record)[0]
    hazard, (z, weight) = _hazards_at(plan, record, time), _frailty_nodes(plan)
    count = z * hazard * (RATE if plan.recurrent else 1)
    survival = np.exp(-count)
    if plan.alpha is not None:
        of_death = _hazards_at(*_of_death(plan, record), time)
        survival = np.exp(-(z**plan.alpha) * of_death)
    if plan.recurrent != "calendar" or plan.frailty == "stable":
        return time, weight @ survival, {}
    if plan.alpha is not None:
        # The chance of being alive, averaged over the recurrences' cumulative hazard.
        grid = record.iloc[[0] * 200]
        times = _lifetimes(plan, grid, hazard * (np.arange(200) + 0.5) / 200)
        of_death = _hazards_at(*_of_death(plan, grid), times)
        count *= np.exp(-np.outer(z**plan.alpha, of_death)).mean(axis=1)
    return time, weight @ survival, {"mean count": weight @ count}


def simulate_frailty(plan, rng):
    """The records of a study with a shared frailty, and the truth behind them."""
    records = _covariates(plan, rng)
    if plan.recurrent:
        records = records[records["position"] == 0].reset_index(drop=True)
    is_late = plan.truncated or plan.unselected_entry
    records = _enrol(replace(plan, truncated=is_late), records, rng)
    frailty = _frailties(plan, records["cluster"].max() + 1, rng)
    lifetimes_of = _lifetimes_along_paths if plan.episodes else _lifetimes
    with np.errstate(over="ignore"):  # the least frail outlive every follow-up
        if plan.recurrent:
            records = _recurrences(plan, records, frailty, lifetimes_of, rng)
        else:
            hazard = rng.exponential(size=len(records)) / frailty[records["cluster"]]
            records = _observe(plan, records, lifetimes_of(plan, records, hazard), rng)
            records = _split_at_changes(records) if plan.episodes else records
    records = records.reset_index(drop=True)
    time, survival, others = _frailty_predictions(plan, records[:1])
    others |= {"theta": frailty_theta(plan), "frailty": frailty[records["cluster"][0]]}
    coefficients = _true_coefficients(plan)
    if plan.alpha is not None:
        others["alpha"] = plan.alpha
        coefficients = _true_coefficients(replace(plan, roles=True))
    return records, Truth({}, coefficients, time, survival, others=others)
