"""Turn a formula and the columns of records into a design matrix."""

from .encoding import Encoding, columns_of

__all__ = ["Encoding", "columns_of"]
