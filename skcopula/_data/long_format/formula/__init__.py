"""Turn a formula and the columns of records into a design matrix.

A record's row of the design depends on its values alone:

1. `terms` and `syntax` read the text into terms, and each factor into a syntax tree.
2. `columns` fixes each column's type in the fit, and reads later tables as that type.
3. `evaluation` computes a tree, with the `functions` of one record and the `stateful`
   ones, which remember the fit. It tests any other function before trusting it.
4. `design` counts the columns, and has formulaic code the levels and interactions.
"""

from . import released  # noqa: F401 (pickles find their class by its tag)
from .encoding import Encoding
from .terms import columns_of, expand_dot, has_offset

__all__ = ["Encoding", "columns_of", "expand_dot", "has_offset"]
