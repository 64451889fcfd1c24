"""Fit a simulated study as its user would, from each kind of table."""

import re

import numpy as np
import pandas as pd
from truth_sweep_simulator import ROLES, term_values, terms_of

import skcopula


class Analysis:
    """A fitted model, with the questions that have a true answer."""

    def __init__(self, plan, call, records, rng):
        self.plan, self.options = plan, dict(call)
        self.family, self.table = self.options.pop("class"), self.options.pop("table")
        self.intervals = self.options.pop("intervals", False)
        self.truncation = self.options.pop("truncation", None)
        self.subject = self.options.pop("subject", None)
        self.noise = [name for name in records if name.startswith("noise")]
        self.members = ROLES if plan.roles else "abcde"[: records["position"].max() + 1]
        self.records = records
        if self.table == "long":
            self.model = self._fit_long(rng)
        else:
            self.model = self._fit_wide()

    def _fit_long(self, rng):
        plan, records = self.plan, self.records
        unused = ["time", "event"] if self.intervals else ["lower", "upper"]
        if plan.roles:
            records = records.assign(outcome=np.take(ROLES, records["position"]))
        self.records = records.drop(columns=[*unused, "position"])
        model = skcopula.ClusteredSurvivalModel(
            self.family(**self.options),
            " + ".join([*plan.covariates, *self.noise]) or "1",
            time=("lower", "upper") if self.intervals else "time",
            member="outcome" if plan.roles else None,
            entry="entry" if plan.truncated or plan.episodes else None,
            subject=self.subject,
            truncation=self.truncation,
            strata="site" if plan.strata else None,
            weights="weight" if plan.weights else None,
            dependence="kind" if plan.tau_by_kind else "1",
        )
        return model.fit(self.records.iloc[rng.permutation(len(records))])

    def _by_member(self, columns, records):
        wide = records.pivot(index="cluster", columns="position", values=columns)
        return pd.DataFrame(
            {
                f"{column}_{member}": wide[column, position]
                for position, member in enumerate(self.members)
                for column in columns
            }
        )

    def _fit_wide(self):
        plan, options = self.plan, self.options
        columns = ["lower", "upper"] if self.intervals else ["time", "event"]
        y = self._by_member(["entry"] * plan.truncated + columns, self.records)
        clusters = self.records.groupby("cluster").first()
        weight = clusters["weight"].to_numpy() if plan.weights else None
        if self.table == "pipeline":
            margins = skcopula.SurvivalMargins(options.pop("margins"), not plan.roles)
            pipeline = skcopula.make_ifm_pipeline(self.family(**options), margins)
            return pipeline.fit(y, sample_weight=weight)
        copula = self.family(shared_margins=not plan.roles, **options)
        if self.table == "wide":
            return copula.fit(y, sample_weight=weight)
        terms = terms_of(plan)
        design = {term: term_values(self.records, term) for term in terms}
        self.X = self._by_member(terms, self.records.assign(**design)).join(
            clusters[["site", *self.noise]].assign(kind=clusters["kind"] == "identical")
        )
        regressor = skcopula.CopulaRegressor(
            copula,
            features=[*terms, *self.noise],
            strata="site" if plan.strata else None,
            dependence_features=["kind"] if plan.tau_by_kind else None,
        )
        return regressor.fit(self.X, y, sample_weight=weight)

    def _survival(self, truth, level):
        time = truth.time
        if self.table == "long":
            record = self.records[:1]
            if self.subject:
                record = record.iloc[[0, 0]].drop(columns="time").assign(**truth.path)
            return self.model.predict_survival_function(record, [time], level=level)
        times = [[time] + [0] * (len(self.members) - 1)]
        first = [self.X[:1]] if self.table == "regressor" else []
        return self.model.predict_survival(*first, times, level=level)

    def _tau_of(self, kind, level):
        if self.table == "long":
            return self.model.predict_kendall_tau(
                pd.DataFrame({"kind": [kind]}), level=level
            )
        cluster = self.X[:1].assign(kind=kind == "identical")
        return self.model.predict_kendall_tau(cluster, level=level)

    def answers(self, truth, level):
        """The truth, the estimate and its confidence interval, for each quantity."""
        summary = self.model.summary(level=level)[["estimate", "lower", "upper"]]
        # A regressor names a member's coefficient after that member's column.
        summary = summary.rename(lambda name: re.sub(r"_(\w+)\[\1\]$", r"[\1]", name))
        rows = {}
        for kind, tau in truth.taus.items():
            answer = self._tau_of(kind, level) if kind else summary.loc["kendall_tau"]
            rows[f"tau[{kind}]" if kind else "tau"] = [tau, *np.ravel(answer)]
        for name, coefficient in truth.coefficients.items():
            rows[name] = [coefficient, *summary.loc[name]]
        rows["survival"] = [
            truth.survival,
            *np.ravel(self._survival(truth, level)),
        ]
        return pd.DataFrame(
            rows, ["truth", "estimate", "lower", "upper"], dtype=float
        ).T
