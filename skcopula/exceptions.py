"""The warnings and the error of skcopula, for filters and ``except`` clauses."""

from sklearn.exceptions import ConvergenceWarning

__all__ = [
    "BoundaryWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "InferenceWarning",
    "MisfitWarning",
    "NotAvailableError",
    "PseudoLikelihoodWarning",
]


class NotAvailableError(ValueError, AttributeError):
    """The model lacks what a method or an attribute needs; `hasattr` is then False.

    Examples
    --------
    >>> from scipy.stats import expon
    >>> from skcopula import ClaytonSurvivalCopula
    >>> model = ClaytonSurvivalCopula.from_params(2.0, [expon(), expon()])
    >>> hasattr(model, "summary")
    False
    >>> model.summary()  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    skcopula.exceptions.NotAvailableError: summary needs data, ...
    """


class BoundaryWarning(ConvergenceWarning):
    """An estimate lies on the boundary of its range.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import BoundaryWarning
    >>> warnings.simplefilter("ignore", BoundaryWarning)
    """


class InferenceWarning(UserWarning):
    """The data do not support an estimate, standard error or test as it was asked for.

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


class DataWarning(UserWarning):
    """A table or its weights may not mean what they are read as.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import DataWarning
    >>> warnings.simplefilter("error", DataWarning)
    """


class MisfitWarning(InferenceWarning):
    """The model does not suit the data, by enough to move its estimates.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import MisfitWarning
    >>> warnings.simplefilter("error", MisfitWarning)
    """


class ExtrapolationWarning(InferenceWarning):
    """A prediction lies far past the last time of which the model knows anything.

    Examples
    --------
    >>> import warnings
    >>> from skcopula.exceptions import ExtrapolationWarning
    >>> warnings.simplefilter("ignore", ExtrapolationWarning)
    """
