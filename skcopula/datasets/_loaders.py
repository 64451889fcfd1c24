"""One loader per data set. The opening of its docstring is its description."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from importlib import resources

import pandas as pd
from sklearn.utils import Bunch

from .._data.long_format.to_wide import from_long

_from_long = partial(from_long, time="time", event="status")


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "tables" / f"{name}.csv").open() as file:
        return pd.read_csv(file)


def _describe(bunch: Bunch, frame: pd.DataFrame, loader: Callable[[], Bunch]) -> Bunch:
    description = (inspect.getdoc(loader) or "").split("\n\nReturns\n")[0]
    return Bunch(**bunch, frame=frame, DESCR=description)


def _complete_pairs(frame: pd.DataFrame, loader: Callable[[], Bunch]) -> Bunch:
    """A table of uncensored times, with an event column added to each."""
    data = pd.DataFrame(index=frame.index)
    for name in frame:
        data[f"time_{name}"] = frame[name].astype(float)
        data[f"event_{name}"] = 1.0
    bunch = Bunch(data=data, covariates=pd.DataFrame(index=frame.index))
    return _describe(bunch, frame, loader)


def load_retinopathy() -> Bunch:
    """Load the diabetic retinopathy study: 197 patients, two eyes each.

    Times are months to loss of vision. The members are the eye treated by laser
    (``treated``) and the other one (``untreated``).

    Source: Huster, Brookmeyer and Self (1989), Biometrics 45:145, as distributed in
    the R package survival 3.5-3 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates``, ``frame`` (the original table) and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_retinopathy
    >>> list(load_retinopathy().data)
    ['time_treated', 'event_treated', 'time_untreated', 'event_untreated']
    """
    frame = _read("retinopathy")
    records = frame.assign(arm=frame["trt"].map({1: "treated", 0: "untreated"}))
    columns = ["laser", "eye", "age", "type", "trt", "risk"]
    bunch = _from_long(
        records, time="futime", cluster="id", member="arm", covariates=columns
    )
    return _describe(bunch, frame, load_retinopathy)


def load_kidney() -> Bunch:
    """Load the kidney catheter study: 38 patients, two infections each.

    Times are days from inserting a catheter to infection. The members ``1`` and
    ``2`` are a patient's two catheters. ``sex`` is 1 for male and 2 for female.

    Source: McGilchrist and Aisbett (1991), Biometrics 47:461, as distributed in the
    R package survival 3.5-3 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates``, ``frame`` (the original table) and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_kidney
    >>> list(load_kidney().covariates)
    ['age_1', 'age_2', 'sex', 'disease']
    """
    frame = _read("kidney")
    bunch = _from_long(frame, cluster="id", covariates=["age", "sex", "disease"])
    return _describe(bunch, frame, load_kidney)


def load_rats() -> Bunch:
    """Load the rat tumour study: 100 litters of three.

    Times are weeks to a tumour. Member ``1`` received the drug (``rx`` is 1), and
    members ``2`` and ``3`` are controls.

    Source: Mantel, Bohidar and Ciminera (1977), Cancer Research 37:3863, as
    distributed in the R package survival 3.5-3 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates``, ``frame`` (the original table) and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_rats
    >>> load_rats().data.shape
    (100, 6)
    """
    frame = _read("rats")
    bunch = _from_long(frame, cluster="litter", covariates=["rx", "sex"])
    return _describe(bunch, frame, load_rats)


def load_colon() -> Bunch:
    """Load the adjuvant chemotherapy trial for colon cancer: 929 patients.

    Times are days. The members are ``recurrence`` and ``death``. Death censors
    recurrence, so that member's censoring is not independent of its time.

    Source: Moertel et al. (1990), New England Journal of Medicine 322:352, as
    distributed in the R package survival 3.5-3 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates``, ``frame`` (the original table) and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_colon
    >>> list(load_colon().data)
    ['time_recurrence', 'event_recurrence', 'time_death', 'event_death']
    """
    frame = _read("colon")
    outcome = pd.Categorical.from_codes(frame["etype"] - 1, ["recurrence", "death"])
    records = frame.assign(outcome=outcome)
    columns = frame.columns.drop(["id", "study", "status", "time", "etype"])
    bunch = _from_long(records, cluster="id", member="outcome", covariates=columns)
    return _describe(bunch, frame, load_colon)


def load_lung() -> Bunch:
    """Load the advanced lung cancer study, with 18 institutions side by side.

    Times are days to death. Each member is an institution, and rows do not pair
    patients: the layout is for `NTRLevyCopula`. Of the 228 patients, the one whose
    institution is unknown appears in ``frame`` only.

    Source: Loprinzi et al. (1994), Journal of Clinical Oncology 12:601, as
    distributed in the R package survival 3.5-3 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates``, ``frame`` (the original table) and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_lung
    >>> load_lung().data.shape
    (36, 36)
    """
    frame = _read("lung")
    records = frame.dropna(subset="inst")
    columns = frame.columns.drop(["inst", "time", "status"])
    bunch = _from_long(records, member="inst", covariates=columns, event_value=2)
    return _describe(bunch, frame, load_lung)


def load_heart() -> Bunch:
    """Load the Stanford heart transplant study: 103 patients in 172 start-stop records.

    Times are days from acceptance into the programme to death. A patient who got a
    heart has two records (``start``, ``stop``], with ``transplant`` 0 and then 1.
    ``age`` is the age in years less 48, ``year`` the time of acceptance in years after
    1 November 1967, and ``surgery`` flags an earlier bypass.

    Source: Crowley and Hu (1977), Journal of the American Statistical Association
    72:27, as distributed in the R package survival 3.8-12 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``frame`` and ``DESCR``. Start-stop records have no wide form.

    Examples
    --------
    >>> from skcopula.datasets import load_heart
    >>> load_heart().frame.shape
    (172, 8)
    """
    return _describe(Bunch(), _read("heart"), load_heart)


def load_cgd() -> Bunch:
    """Load the trial of interferon gamma in chronic granulomatous disease.

    Its 128 patients (``id``) in 13 centres had 76 serious infections. Each of the 203
    records (``tstart``, ``tstop``] is in days from randomisation, and ends in an
    infection if ``status`` is 1. ``enum`` numbers a patient's records. ``treat`` is 1
    for interferon and 0 for placebo, ``age`` is in years, ``autosomal`` is 0 for the
    X-linked form, and ``steroids`` flags their use at the start. ``center`` and
    ``hos_cat`` are codes for the centre and for its kind.

    Source: International Chronic Granulomatous Disease Cooperative Study Group (1991),
    New England Journal of Medicine 324:509, as distributed in the R package survival
    3.8-12 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``frame`` and ``DESCR``. Start-stop records have no wide form.

    Examples
    --------
    >>> from skcopula.datasets import load_cgd
    >>> load_cgd().frame.shape
    (203, 12)
    """
    return _describe(Bunch(), _read("cgd"), load_cgd)


def load_valveseat() -> Bunch:
    """Load the replacements of valve seats in a fleet of 41 diesel engines.

    Each of the 89 records (``start``, ``time``] is in days of an engine's (``id``) age,
    and the 48 with a ``status`` of 1 end in a replacement. Twice an engine had two on
    one day. ``time`` moves the first of them back by 0.1, so that every record has a
    length, and ``raw_time`` has the days as published.

    Source: Nelson (1995), Technometrics 37:147, as distributed in the R package
    survival 3.8-12 (LGPL >= 2).

    Returns
    -------
    sklearn.utils.Bunch
        ``frame`` and ``DESCR``. Start-stop records have no wide form.

    Examples
    --------
    >>> from skcopula.datasets import load_valveseat
    >>> load_valveseat().frame.shape
    (89, 5)
    """
    return _describe(Bunch(), _read("valveseat"), load_valveseat)


def load_elevators() -> Bunch:
    """Load the minutes between calls of two hotel elevators: 20 complete pairs.

    Source: S. A. Osmetti, "Maximum likelihood estimate of Marshall-Olkin copula
    parameter: complete and censored sample", Table 6.

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates`` (empty), ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_elevators
    >>> load_elevators().data.shape
    (20, 4)
    """
    return _complete_pairs(_read("elevators"), load_elevators)


def load_uefa() -> Bunch:
    """Load goal times from 37 UEFA Champions League matches, 2004 to 2006.

    The members are the minute of the first goal from a direct kick (``kick_goal``)
    and of the home team's first goal (``home_goal``). One goal can be both.

    Source: Meintanis (2007), as in Table 7 of S. A. Osmetti, "Maximum likelihood
    estimate of Marshall-Olkin copula parameter: complete and censored sample". Two
    misprints there are mended: Villarreal-Benfica is (72, 72) and Manchester
    United-Fenerbahce is (54, 7).

    Returns
    -------
    sklearn.utils.Bunch
        ``data``, ``covariates`` (empty), ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from skcopula.datasets import load_uefa
    >>> load_uefa().data.shape
    (37, 4)
    """
    return _complete_pairs(_read("uefa"), load_uefa)
