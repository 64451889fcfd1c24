"""The fitted attributes that describe the NTR model's Markov chain."""

from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ...exceptions import NotAvailableError


class ChainAttributesMixin:
    """They exist only under inference="mcmc"."""

    _chain: dict[str, Any] | None

    def _of_chain(self, part: str) -> dict[str, Any]:
        check_is_fitted(self)
        if not self._chain:
            raise NotAvailableError(
                "Quadrature leaves no chain to describe. Fit with inference='mcmc'."
            )
        return self._chain[part]

    @property
    def trace_(self) -> pd.DataFrame:
        """MCMC only: the draws of ``sigma`` and ``A`` (or ``A_<group>``)."""
        return pd.DataFrame(self._of_chain("trace"))

    @property
    def acceptance_rate_(self) -> pd.Series:
        """MCMC only: the share of accepted steps, for each sampled parameter."""
        return pd.Series(self._of_chain("rates"), dtype=float)

    @property
    def effective_sample_size_(self) -> pd.Series:
        """MCMC only: the independent draws that each parameter's trace is worth."""
        return pd.Series(self._of_chain("sizes"), dtype=float)
