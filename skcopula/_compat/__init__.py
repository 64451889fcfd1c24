"""What keeps the pickles and programs of earlier releases working, once it is imported.

release   format   served by
0.1.0     1        `paths` for its modules, and `format_1` for an estimator's state
0.2.0     2        the registry's tags and aliases, and `paths` for `margins_`
"""

import sys

from .. import diagnostics
from .._storage.state import UPGRADES
from .format_1 import upgrade
from .paths import ReleasedPaths

UPGRADES[1] = upgrade
# Pickles of 0.1.0 look for this class in a module that still has a file.
vars(diagnostics._empirical)["KendallTauResult"] = diagnostics.KendallTauResult
# Last in line, so it is asked only for modules that no longer have a file.
sys.meta_path.append(ReleasedPaths())
