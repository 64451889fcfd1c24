"""Limits on size, checked before any work starts. docs/limits.md explains them."""

MAX_MEMBERS = 2_000
MAX_CELLS = 500_000_000


def check_member_count(n_members: int) -> None:
    """Refuse more members than any real cluster has."""
    if n_members > MAX_MEMBERS:
        raise ValueError(
            f"There are {n_members:,} members per row, above the limit of "
            f"{MAX_MEMBERS:,}. Rows are independent units and columns are their "
            "members: check that the table is not transposed."
        )


def check_cells(n_cells: int, what: str) -> None:
    """Refuse a result too large to hold in memory."""
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"{what} would hold {n_cells:,} numbers, above the limit of "
            f"{MAX_CELLS:,}. Ask for it in smaller batches."
        )
