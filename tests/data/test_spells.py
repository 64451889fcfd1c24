"""How a frailty model reads spells at risk, deaths and truncation."""

import numpy as np
import pandas as pd
import pytest

from skcopula import (
    ClaytonSurvivalCopula,
    ClusteredSurvivalModel,
    SharedFrailtyModel,
    split_records,
)
from skcopula._data.long_format.reader import Roles
from skcopula._data.long_format.spells import SpellSchema
from skcopula.datasets import load_cgd
from skcopula.exceptions import DataWarning

CGD = load_cgd().frame.rename(
    columns={"tstart": "entry", "tstop": "time", "status": "event", "id": "cluster"}
)
IS_LAST = ~CGD["cluster"].duplicated(keep="last")
DYING = CGD.assign(death=IS_LAST & (CGD["cluster"] % 3 == 0))


def read(records, formula="1", **options):
    model = SharedFrailtyModel(formula, **{"entry": "entry"} | options)
    return SpellSchema.of_spells(Roles.of(model), records, False)[1]


def truncates(records, formula="1", **options):
    found = read(records, formula, truncation="cluster", **options)
    return found.by_record(found.outcomes.truncates)


def late_entrants(n_clusters, size, unit=None, seed=0):
    """Clusters with a gamma frailty, all of whose members outlived their entry."""
    rng = np.random.default_rng(seed)
    shape = 20 * n_clusters, size
    x, entry = rng.normal(size=shape), rng.uniform(0.1, 0.8, shape)
    rate = rng.exponential(size=(shape[0], 1)) * np.exp(0.5 * x)
    life, end = np.sqrt(rng.exponential(size=shape) / rate), entry + 1.0
    if unit is not None:
        entry, life, end = (np.ceil(times / unit) for times in (entry, life, end))
    kept = np.flatnonzero((life > entry).all(axis=1))[:n_clusters]
    columns = {"x": x, "entry": entry, "time": np.fmin(life, end), "event": life <= end}
    records = pd.DataFrame({name: part[kept].ravel() for name, part in columns.items()})
    return records.assign(cluster=records.index // size)


def split_at(records, cut):
    """The records, with those that hold the (m,) `cut` in two pieces."""
    holds = (records["entry"] < cut) & (cut < records["time"])
    first = records.assign(time=cut, event=False, is_first=True)[holds]
    rest = records.assign(entry=records["entry"].mask(holds, cut), is_first=~holds)
    return pd.concat([rest, first], ignore_index=True)


class TestTruncation:
    @pytest.mark.parametrize("unit", [None, 0.01])
    def test_is_claytons_likelihood_of_left_truncated_clusters(self, unit):
        records = late_entrants(150, 3, unit)
        options = {"entry": "entry", "truncation": "cluster"}
        copula = ClusteredSurvivalModel(ClaytonSurvivalCopula(), **options)
        model = SharedFrailtyModel(baseline="weibull", **options).fit(records)
        fitted = model.summary()["estimate"]
        theta, scale, shape = fitted[["theta", "lambda_", "rho_"]]
        at_time, at_entry = ((records[t] / scale) ** shape for t in ("time", "entry"))
        sums = pd.DataFrame({"n": records["event"], "H": at_time, "E": at_entry})
        sums = sums.groupby(records["cluster"]).sum()
        rising = [np.log1p(theta * np.arange(n)).sum() for n in sums["n"]]
        by_hand = (
            np.log(shape * at_time / records["time"])[records["event"]].sum()
            + np.sum(rising - (1 / theta + sums["n"]) * np.log1p(theta * sums["H"]))
            + np.log1p(theta * sums["E"]).sum() / theta
        )
        assert model.log_likelihood_ == pytest.approx(by_hand, abs=1e-7)
        assert model.theta_ == pytest.approx(copula.fit(records).theta_, abs=0.4)

    @pytest.mark.parametrize("formula", ["1", "x"])
    @pytest.mark.parametrize("unit", [0.003, 0.02, 0.1])
    def test_members_that_meet_by_chance_all_truncate(self, unit, formula):
        records = late_entrants(300, 5, unit)
        meetings = records.merge(records, on="cluster").query("entry_x == time_y")
        assert len(meetings)
        assert truncates(records, formula).all()

    @pytest.mark.parametrize("unit", [None, 0.003, 0.02])
    @pytest.mark.parametrize("where", ["once", "middle", "common"])
    def test_a_split_adds_no_member(self, unit, where):
        records = late_entrants(300, 5, unit)
        cut = (records["entry"] + records["time"]) / 2
        if where == "once":
            cut = cut.where(records.index == 7, 0.0)
        elif where == "common":
            cut = 0 * cut + np.sort(records["entry"])[1000]
        pieces = split_at(records, cut).sample(frac=1, random_state=0)
        np.testing.assert_array_equal(truncates(pieces, "x"), pieces["is_first"])

    def test_covariates_may_change_at_a_split(self):
        records = late_entrants(100, 3)
        pieces = split_at(records, (records["entry"] + records["time"]) / 2)
        pieces["x"] += pieces["is_first"]
        pieces["entry"] *= 1 + 2e-16  # round-off
        np.testing.assert_array_equal(truncates(pieces, "x"), pieces["is_first"])

    def test_only_a_subjects_first_spell_truncates_despite_gaps(self):
        late = CGD.assign(entry=CGD["entry"] + 10.5, time=CGD["time"] + 10)
        np.testing.assert_array_equal(truncates(late), CGD["entry"] == 0)

    def test_each_of_a_centres_subjects_truncates_once(self):
        late = CGD.assign(
            entry=CGD["entry"] + CGD["age"], time=CGD["time"] + CGD["age"]
        )
        found = truncates(late, "age", cluster="center")
        np.testing.assert_array_equal(found, CGD["entry"] == 0)

    def test_a_subject_enters_alive_but_not_free_of_recurrences(self):
        late = DYING.assign(entry=CGD["entry"] + 10, time=CGD["time"] + 10)
        both = read(late, truncation="cluster", terminal_event="death").processes
        expected = (both.member == 1) & (both.entry == 10)
        np.testing.assert_array_equal(both.truncates, expected)

    def test_without_the_argument_nothing_truncates(self):
        assert read(late_entrants(20, 2)).outcomes.truncates is None


class TestDeaths:
    @pytest.mark.parametrize(
        "codes", [(0, 1), (0.0, 1.0), ("no", "yes"), ("Alive", " DEAD"), ("0", "1")]
    )
    def test_any_flag_is_read_in_any_order(self, codes):
        records = DYING.sample(frac=1, random_state=0)
        flags = records["death"].map(dict(enumerate(codes)).get)
        found = read(records.assign(death=flags), terminal_event="death")
        np.testing.assert_array_equal(found.by_record(found.died), records["death"])

    def test_a_death_may_coincide_with_an_event(self):
        records = DYING.assign(event=DYING["event"] | DYING["death"])
        both = read(records, terminal_event="death").processes
        counts = np.bincount(both.member, both.event)
        assert counts.tolist() == records[["event", "death"]].sum().tolist()

    def test_a_dot_leaves_the_flag_out(self):
        records = DYING[["entry", "time", "event", "cluster", "death", "age"]]
        found = read(records, ".", terminal_event="death")
        assert found.outcomes.covariate_names == (("age",),)

    def test_a_flag_of_censoring_is_doubted(self):
        with pytest.warns(DataWarning, match="reads 1 as death"):
            read(DYING.assign(censored=DYING["death"]), terminal_event="censored")

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"death": CGD["cluster"] == 2}, "before a subject's last.*cluster 2, in"),
            ({"death": 0}, "flags no death"),
            ({"death": 2 * DYING["death"]}, r"holds \[0, 2\]"),
            ({"death": np.where(DYING["death"], "exit", "in")}, "code for death"),
            ({"death": DYING["death"].where(IS_LAST)}, "missing value in .'death'"),
            ({"cluster": CGD["center"]}, "Spells overlap.*cluster is one subject"),
            (
                {"entry": CGD["entry"].mask(DYING["death"], CGD["time"])},
                "spell of no length: clusters 3, ",
            ),
        ],
    )
    def test_contradictions_are_refused_by_their_labels(self, change, message):
        with pytest.raises(ValueError, match=message):
            read(DYING.assign(**change), terminal_event="death")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distribution": "normal"}, "distribution='normal'"),
        ({"baseline": "kaplan-meier"}, "baseline='kaplan-meier' is not known"),
        ({"baseline": ["cox"]}, "baseline=.'cox'. is not known"),
        ({"baseline": "lognormal"}, "needs proportional hazards"),
        ({"baseline": "weibull-cure"}, "needs proportional hazards"),
        ({"ties": "exact"}, "ties='exact'"),
        ({"theta": -1}, "theta=-1"),
        ({"theta": 2, "distribution": "stable"}, "theta=2"),
        ({"time": ("entry", "time")}, "start as entry="),
        ({"truncation": "member"}, "Use ClusteredSurvivalModel"),
        ({"truncation": True}, "truncation=True is not known"),
        ({"truncation": "cluster", "entry": None}, "needs entry="),
        ({"cluster": None}, "has two lifetimes"),
        ({"cluster": CGD["cluster"]}, "cluster must be the name"),
        ({"event": CGD["event"], "terminal_event": "death"}, "event must be the name"),
        ({"weights": "time"}, "one weight"),
        ({"terminal_event": "died"}, "terminal_event names the column 'died'"),
        ({"terminal_event": True}, "names no column"),
        ({"terminal_event": ["death"]}, "name of one column"),
        ({"terminal_event": "event"}, "column of its own"),
        ({"terminal_event": "death", "entry": None}, "start in entry="),
        ({"terminal_event": "death", "formula": "death"}, "outcome itself"),
    ],
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SharedFrailtyModel(**{"entry": "entry"} | options).fit(DYING)


def test_starts_that_are_not_read_are_pointed_out():
    with pytest.warns(DataWarning, match="pass entry='entry'"):
        read(CGD, entry=None)
    read(CGD.assign(time=CGD["time"] - CGD["entry"]), entry=None)


def test_a_duplicate_among_single_subjects_is_pointed_out():
    with pytest.warns(DataWarning, match="overlap in cluster 2, in row 3"):
        read(pd.concat([CGD, CGD[3:4]]))
    with pytest.warns(DataWarning, match="drop the duplicates"):
        read(pd.concat([CGD, CGD]))
    read(CGD, cluster="center")


def test_pieces_of_lone_lifetimes_share_no_frailty():
    pieces = split_records(CGD[CGD["entry"] == 0], [50, 100], entry="entry")
    with pytest.raises(ValueError, match="has two lifetimes"):
        SharedFrailtyModel(entry="entry").fit(pieces)
