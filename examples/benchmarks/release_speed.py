"""Everyday tasks beside the last release, which is taken from the git history.

Each figure is our time over the release's, so lower is better. Both run in one process,
in turn, and must give the same estimates.
"""

import argparse
import importlib.util
import io
import os
import subprocess
import sys
import tempfile
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from designs import FAMILIES, simulate
from timing import best_times

import skcopula

RELEASE = "a3e1acc"
ROOT = Path(__file__).resolve().parents[2]
IMPORT = "import time, skcopula; print(time.process_time())"


def load_release(folder):
    """Unpack the release and import it under another name; None without the history."""
    command = ["git", "archive", "--format=zip", RELEASE, "skcopula"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    path = Path(folder, "skcopula", "__init__.py")
    spec = importlib.util.spec_from_file_location("released_skcopula", path)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def pairs_task(family, n_pairs, **options):
    X = np.asarray(simulate(family, n_pairs, np.random.default_rng(0)))
    name = FAMILIES[family][0].__name__
    return lambda package: getattr(package, name)(**options).fit(X).summary()


def records_task(n_clusters, margins, predict=False):
    """Clusters of one to nine records, with times in days and a text column."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(1, 10, n_clusters))
    frailty = rng.gamma(1, size=n_clusters)[cluster]
    dose = rng.normal(size=len(cluster))
    hazard = np.log1p(rng.exponential(size=len(cluster)) / frailty)
    days = np.ceil(900 * hazard * np.exp(-0.5 * dose))
    records = pd.DataFrame({"cluster": cluster, "time": np.minimum(days, 1500)})
    records = records.assign(
        event=days <= 1500, dose=dose, arm=rng.choice(["old", "new"], len(cluster))
    )

    def task(package):
        copula = package.ClaytonSurvivalCopula(margins=margins)
        model = package.ClusteredSurvivalModel(copula, "dose + arm").fit(records)
        if predict:
            model.predict_survival_function(records[:50], [100, 500], level=0.95)
        return model.summary()

    return task


def tasks(quick):
    yield "Clayton, 200 pairs", pairs_task("Clayton", 200)
    if quick:
        return
    for family in ("Gumbel-Hougaard", "Frank", "Marshall-Olkin"):
        yield f"{family}, 200 pairs", pairs_task(family, 200)
    for family in ("Clayton", "Gumbel-Hougaard", "Frank", "Gaussian", "Marshall-Olkin"):
        yield f"{family}, 100,000 pairs", pairs_task(family, 100_000)
    yield "One stage, 10,000 pairs", pairs_task("Clayton", 10_000, method="mle")
    yield "Splines, 10,000 pairs", pairs_task("Clayton", 10_000, margins="spline")
    yield "Weibull regression, 10,000 clusters", records_task(10_000, "weibull")
    yield "Cox regression, 2,000 clusters", records_task(2_000, "cox")
    yield "Cox, jackknife, predictions", records_task(25, "cox", predict=True)


def ratio(task, release):
    both = [partial(task, package) for package in (skcopula, release)]
    np.testing.assert_allclose(*(run()["estimate"] for run in both), rtol=1e-6)
    now, then = best_times(both, rounds=20)
    return now / then


def import_ratio(folder):
    """The same for a new process that imports the package, compiled once before."""
    seconds = {ROOT: [], folder: []}
    for place in [*seconds] * 5:
        environment = {**os.environ, "PYTHONPATH": str(place)}
        printed = subprocess.check_output(
            [sys.executable, "-c", IMPORT], cwd=place, env=environment
        )
        seconds[place].append(float(printed))
    return min(seconds[ROOT]) / min(seconds[folder])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Clayton, on few pairs")
    quick = parser.parse_args(argv).quick
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (release := load_release(folder)) is None:
            print(f"This needs git, and a clone that holds the commit {RELEASE}.")
            return
        print("Our time over the release's, for the fit with its summary")
        for label, task in tasks(quick):
            print(f"{label:40}{ratio(task, release):5.2f}", flush=True)
        if not quick:
            print(f"{'Importing the package':40}{import_ratio(folder):5.2f}")


if __name__ == "__main__":
    main()
