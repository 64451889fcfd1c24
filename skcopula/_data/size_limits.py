"""Limits on size, checked before any work starts. docs/limits.md explains them."""

MAX_MEMBERS = 2_000
MAX_NUMBERS = 500_000_000
MAX_RESAMPLES = 1_000_000
MAX_BINS = 1_000
# A fit holds matrices of columns by columns, and inverts them at every step.
MAX_DESIGN_COLUMNS = 2_000
# Whole-number weights are spelled out as rows.
MAX_REPEATED_ROWS = 20_000_000
# The goodness-of-fit statistic has one surface for every two members.
MAX_TESTED_MEMBERS = 50
# Times handed to predict_survival for one score, or compared for one empirical copula.
MAX_OPERATIONS = 20_000_000_000


def check_member_count(n_members: int) -> None:
    """Refuse more members than any real cluster has."""
    if n_members > MAX_MEMBERS:
        raise ValueError(
            f"There are {n_members:,} members per row, above the limit of "
            f"{MAX_MEMBERS:,}. Rows are independent units and columns are their "
            "members: check that the table is not transposed. For so many unpaired "
            "groups, pass their records to ClusteredSurvivalModel(NTRLevyCopula(), "
            "cluster=None, member=...)."
        )


def check_size(n_numbers: int, what: str) -> None:
    """Refuse a result too large to hold in memory."""
    if n_numbers > MAX_NUMBERS:
        raise ValueError(
            f"{what} would hold {n_numbers:,} numbers, above the limit of "
            f"{MAX_NUMBERS:,}. Ask for it in smaller batches."
        )


def check_limit(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a request past its limit."""
    if size > limit:
        raise ValueError(
            f"{size:,.0f} {what} are above the limit of {limit:,}. {remedy}"
        )


def check_design_columns(
    n_columns: int, n_records: int, what: str, remedy: str
) -> None:
    """Refuse a design with more coefficients or numbers than a fit can handle."""
    check_limit(n_columns, MAX_DESIGN_COLUMNS, f"columns of {what}", remedy)
    numbers = f"numbers in the {n_columns:,} columns of {what}"
    check_limit(n_columns * n_records, MAX_NUMBERS, numbers, remedy)
