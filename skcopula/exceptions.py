"""The warnings that skcopula issues, for use in warning filters."""

from sklearn.exceptions import ConvergenceWarning

__all__ = ["BoundaryWarning", "InferenceWarning", "PseudoLikelihoodWarning"]


class BoundaryWarning(ConvergenceWarning):
    """An estimate lies at the edge of its range.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import BoundaryWarning
    >>> warnings.simplefilter("ignore", BoundaryWarning)
    """


class InferenceWarning(UserWarning):
    """The data do not support an estimate, error or test as it was asked for.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import InferenceWarning
    >>> warnings.simplefilter("error", InferenceWarning)
    """


class PseudoLikelihoodWarning(UserWarning):
    """A score leaves out the margins' densities, so it cannot rank margins.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import PseudoLikelihoodWarning
    >>> warnings.simplefilter("ignore", PseudoLikelihoodWarning)
    """
