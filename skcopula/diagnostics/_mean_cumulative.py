"""The mean number of recurrent events by each time, without a model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._data.long_format.event_histories import read_event_histories
from .._data.parse.arguments import check_timeline
from .._inference.nonparametric.mean_count_tables import mean_count_tables
from .._utils import check_level


def mean_cumulative_function(
    records: Any,
    *,
    time: Any,
    event: Any,
    entry: Any,
    cluster: Any,
    terminal_event: Any = None,
    by: Any = None,
    times: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the mean number of events that a subject has had by each time.

    It is the Nelson-Aalen sum of the events per subject at risk, with the robust
    standard error of Lawless and Nadeau (1995), which lets a subject's events depend on
    each other in any way. With a terminal event, each step is weighted by the
    Kaplan-Meier chance of being alive just before it (Ghosh and Lin 2000). Entry, gaps
    and censoring must be unrelated to a subject's rate of events.

    Parameters
    ----------
    records : DataFrame
        One row for each spell (entry, time] in which a subject was at risk, in any
        order. A subject may enter late and have gaps. A further event at the same time
        is a record whose entry equals its time.
    time, entry : str
        The columns of the spells' ends and starts, both from the subject's origin.
    event : str
        The column that flags a recurrent event at the end of the spell.
    cluster : str or list of str
        The column that tells the subjects apart.
    terminal_event : str, optional
        The column that flags death at the end of a subject's last record. An event at
        that time counts too. Without it, death is taken for censoring, and the curve is
        higher than the mean count.
    by : str or list of str, optional
        The column of the groups, each of which gets a curve. A subject stays in one.
    times : array-like, optional
        By default each group's event times, and the end of its follow-up.
    level : float, default=0.95
        The level of the pointwise confidence intervals. They are symmetric in the
        logarithm, with Student's quantile for the number of clusters less one.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` by time, or by group and time. All
        are 0 before the first event, and NaN after the follow-up has ended.

    See Also
    --------
    skcopula.plotting.plot_mean_cumulative_function : The same curves, with bands.

    Examples
    --------
    >>> from skcopula.datasets import load_cgd
    >>> from skcopula.diagnostics import mean_cumulative_function
    >>> mean_cumulative_function(
    ...     load_cgd().frame, entry="tstart", time="tstop", event="status",
    ...     cluster="id", by="treat", times=[300],
    ... ).round(2)  # doctest: +NORMALIZE_WHITESPACE
                 estimate    se  lower  upper
    treat time
    0     300.0      0.89  0.17   0.61   1.30
    1     300.0      0.28  0.07   0.17   0.47
    """
    level = check_level(level)
    times = None if times is None else check_timeline(times)
    histories = read_event_histories(
        records, time, event, entry, cluster, terminal_event, by
    )
    tables, groups = mean_count_tables(histories, times, level), histories.groups
    if groups is None:
        return tables[0]
    return pd.concat(tables, keys=groups, names=[*groups.names, "time"])
