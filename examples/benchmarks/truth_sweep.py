"""Fit simulated studies of every kind, and hold each against its truth.

A study draws an option from each axis of `truth_sweep_axes.py`, and its data from a
simulator that shares no code with skcopula. It passes in one of three ways:

- It is right: the 99.99% intervals hold the true Kendall's tau, the coefficients and a
  survival probability. A study has at most nine of these, so chance fails at most about
  1 in 1,000.
- It is refused, by a row of the table of what combines that applies to it.
- It has a planted fault or few clusters, and a warning or a refusal names that.

Anything else fails. One study cannot show a bias of one standard error, so the report
also pools the 95% intervals and the errors of tau for each option.

The CPU time of each step is recorded too. A study is slow if its fit, summary and
predictions together cost over 20 times the median among studies of its size: those
with between half and twice its number of records.

`--model frailty` draws from the axes of `truth_sweep_frailty.py` instead. Theta then
takes the place of tau, and alpha, a mean count and a cluster's frailty are held too.
"""

import argparse
import re
import time
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from truth_sweep_axes import AXES, Design, draw_design
from truth_sweep_frailty import FrailtyDesign

LEVEL = 0.9999
SLOW = 20
STEPS = ("fit", "summary", "predictions")
MODELS = {"copula": Design, "frailty": FrailtyDesign}
PREDICTIONS = ("survival", "mean count", "frailty")
PASSES = ("right", "refused", "warned")
FAULTS = [option.reason for option in AXES["fault"].values() if option.reason]


@dataclass
class Study:
    number: int
    design: Design
    verdict: str = ""
    detail: str = ""
    warnings: list = field(default_factory=list)
    failed_checks: list = field(default_factory=list)
    answers: pd.DataFrame | None = None  # with 95% intervals
    n_records: int = 0
    steps: dict = field(default_factory=dict)  # CPU seconds

    @contextmanager
    def timing(self, step):
        start = time.process_time()
        try:
            yield
        finally:
            self.steps[step] = time.process_time() - start

    @property
    def seconds(self):
        return sum(self.steps.get(step, 0.0) for step in STEPS)

    @property
    def times(self):
        return ", ".join(f"{step} {time:.2f} s" for step, time in self.steps.items())

    @property
    def passed(self):
        return self.verdict in PASSES

    @property
    def is_sound(self):
        return not self.design.reasons() and not self.design.broken_rules()

    def __str__(self):
        lines = [
            f"Study {self.number}, {self.verdict}: {self.detail}",
            str(self.design),
        ]
        lines += [f"warning: {message}" for message in self.warnings]
        lines += [f"failed check: {name}" for name in self.failed_checks]
        return "\n    ".join(lines)


def names_any(reasons, messages):
    return any(re.search(reason, text) for reason in reasons for text in messages)


def judge_refusal(design, message):
    if any(message.endswith(rule.remedy) for rule in design.broken_rules()):
        return "refused"
    return "refused" if names_any(design.reasons(), [message]) else "wrongly refused"


def judge_fit(design, answers, messages):
    """The verdict on a fit, and the answers that miss the truth."""
    holds = answers["truth"].between(answers["lower"], answers["upper"])
    # A boundary leaves an estimate without an interval, and must be announced.
    if names_any(["boundary"], messages):
        holds |= answers["lower"].isna() & answers["estimate"].notna()
    missed = "; ".join(
        "{}: truth {:.3f}, estimate {:.3f} ({:.3f} to {:.3f})".format(name, *row)
        for name, row in answers[~holds].iterrows()
    )
    if design.broken_rules():
        return "not refused", design.broken_rules()[0].cause
    if names_any(design.reasons(), messages):
        return "warned", missed
    if design["fault"] != "none" and names_any(FAULTS, messages):
        return "wrong reason", missed
    return "wrong" if missed else "right", missed


def _analyse(study, rng):
    design, plan = study.design, study.design.plan()
    records, truth = design.simulate(plan, rng)
    study.n_records = len(records)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with study.timing("fit"):
                analysis = design.analysis(plan, design.call(), records, rng)
        except ValueError as error:
            return judge_refusal(design, str(error)), str(error)
        with study.timing("summary"):
            analysis.model.summary()
        with study.timing("predictions"):
            study.answers = analysis.answers(truth, 0.95)
        study.warnings = [*dict.fromkeys(str(warning.message) for warning in caught)]
        answers = analysis.answers(truth, LEVEL)
        if hasattr(analysis.model, "check_assumptions"):
            with study.timing("checks"):
                passed = analysis.model.check_assumptions()["passed"]
            study.failed_checks = [*map(str, passed.index[~passed.fillna(True)])]
    return judge_fit(design, answers, study.warnings)


def run_design(design, rng, number=0):
    study = Study(number, design)
    try:
        study.verdict, study.detail = _analyse(study, rng)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        study.verdict, study.detail = "crash", f"{error!r} in {place.name}"
    return study


def run_study(seed, number, fixed=None, kind=Design):
    rng = np.random.default_rng([seed, number])
    return run_design(draw_design(number, rng, fixed or {}, kind), rng, number)


def pooled(studies):
    """Counts; and of the fits with no fault, the coverage and the mean error of tau."""
    row = {
        "studies": len(studies),
        **{name: sum(s.verdict == name for s in studies) for name in PASSES},
        "failed": sum(not study.passed for study in studies),
        "mean seconds": np.mean([study.seconds for study in studies]),
    }
    fits = [s.answers for s in studies if s.design["fault"] == "none"]
    if fits := [answers for answers in fits if answers is not None]:
        answers = pd.concat(fits).dropna()
        holds = answers["truth"].between(answers["lower"], answers["upper"])
        se = (answers["upper"] - answers["lower"]) / (2 * 1.96)
        error = (answers["estimate"] - answers["truth"]) / se
        is_tau = answers.index.str.match("tau|theta")
        is_prediction = answers.index.isin(PREDICTIONS)
        row["tau, %"] = 100 * holds[is_tau].mean()
        row["coefficients, %"] = 100 * holds[~is_tau & ~is_prediction].mean()
        for name in PREDICTIONS:
            if name in holds.index:
                row[f"{name}, %"] = 100 * holds.loc[[name]].mean()
        row["tau's bias / se"] = error[is_tau].mean()
    return row


def print_share(title, target, studies, findings_of):
    findings = [findings_of(study) for study in studies]
    count = sum(map(bool, findings))
    share = count / max(len(studies), 1)
    print(
        f"\n{title}: {count} of {len(studies)}, {share:.1%} (target: at most {target})"
    )
    for finding, n in Counter(
        text for texts in findings for text in texts
    ).most_common():
        print(f"{n:6}  {finding}")


def cost_ratios(studies):
    """By number, each fitted study's time over the median of its size."""
    fitted = [study for study in studies if study.answers is not None]
    sizes = np.array([study.n_records for study in fitted])
    seconds = np.array([study.seconds for study in fitted])
    ratios = {}
    for study in fitted:
        alike = (sizes >= study.n_records / 2) & (sizes <= 2 * study.n_records)
        ratios[study.number] = study.seconds / np.median(seconds[alike])
    return ratios


def print_times(studies):
    steps = pd.DataFrame([s.steps for s in studies if s.answers is not None])
    if steps.empty:
        return
    print("\nCPU seconds of the fitted studies")
    print(steps.agg(["median", "max", "sum"]).round(2).to_string())
    ratios = cost_ratios(studies)
    slow = [study for study in studies if ratios.get(study.number, 0) > SLOW]
    print(f"\nOver {SLOW} times the median of their size: {len(slow)} of {len(ratios)}")
    for study in sorted(slow, key=lambda study: -ratios[study.number]):
        print(
            f"Study {study.number}, {ratios[study.number]:.0f} times, with "
            f"{study.n_records} records: {study.times}\n    {study.design}"
        )


def report(studies):
    rows = {("all", ""): pooled(studies)}
    for axis, name in studies[0].design.all_options():
        if chosen := [study for study in studies if study.design[axis] == name]:
            rows[axis, name] = pooled(chosen)
    table = pd.DataFrame([*rows.values()], pd.MultiIndex.from_tuples(rows))
    print(table.round(2).to_string(na_rep=""))
    print("\nVerdicts:", dict(Counter(study.verdict for study in studies)))
    sound = [study for study in studies if study.is_sound and study.answers is not None]
    print_share(
        "Sound studies with a warning",
        "2%",
        sound,
        lambda study: {re.sub(r"\d[\d.]*", "#", text)[:70] for text in study.warnings},
    )
    print_share(
        "Sound studies that fail a check", "5%", sound, lambda s: s.failed_checks
    )
    print_times(studies)
    for study in studies:
        if not study.passed:
            print(f"\n{study}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two studies of pairs")
    parser.add_argument("--model", choices=MODELS, default="copula")
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", type=int, help="print this one study in full")
    parser.add_argument("--fix", nargs="+", default=[], metavar="AXIS=OPTION")
    options = parser.parse_args(argv)
    fixed = dict(pair.split("=") for pair in options.fix)
    kind = MODELS[options.model]
    if options.quick:
        fixed.setdefault("sizes", "pairs")
    if options.only is not None:
        study = run_study(options.seed, options.only, fixed, kind)
        print(study, study.answers, study.times, sep="\n")
        return
    numbers = range(2 if options.quick else options.studies)
    runs = (delayed(run_study)(options.seed, n, fixed, kind) for n in numbers)
    report(Parallel(options.jobs)(runs))


if __name__ == "__main__":
    main()
