"""The import paths and the states of released pickles. Importing it turns both on."""

import sys

from .. import diagnostics
from .._storage.state import UPGRADES
from .format_1 import upgrade
from .paths import ReleasedPaths

UPGRADES[1] = upgrade
# Format 1 looks for this class in a module that still has a file.
vars(diagnostics._empirical)["KendallTauResult"] = diagnostics.KendallTauResult
# Last in line, so it is asked only for modules that no longer have a file.
sys.meta_path.append(ReleasedPaths())
