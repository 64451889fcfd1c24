"""How a parametric estimator prints its results, and shows itself in a notebook."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sklearn import get_config

from ..._inference.reporting.report import check_style, make_report, point_estimates
from ..._inference.uncertainty.select import choose_variance_method
from ..._utils import check_count, check_level
from .results import CopulaResults

_LEVEL, _DECIMALS = 0.95, 3


class CopulaDisplay(CopulaResults):
    """The summary in a form for people."""

    def print_summary(
        self,
        level: float = _LEVEL,
        errors: str = "auto",
        *,
        decimals: int = _DECIMALS,
        style: str | None = None,
    ) -> None:
        """Print the model, the size of the data, the estimates and the fit.

        Parameters
        ----------
        level, errors
            As in `summary`, which returns the same numbers as a table.
        decimals : int, default=3
            The digits after the decimal point.
        style : {"ascii", "html"}, optional
            By default HTML in a notebook, and text elsewhere.

        Examples
        --------
        >>> from skcopula import ClaytonSurvivalCopula
        >>> from skcopula.datasets import load_retinopathy
        >>> model = ClaytonSurvivalCopula(margins="kaplan-meier")
        >>> model.fit(load_retinopathy().data).print_summary()  # doctest: +ELLIPSIS
        ClaytonSurvivalCopula
        copula                 Clayton
        margins                kaplan-meier, one per member
        clusters               197
        ...
        """
        style = check_style(style)
        level, decimals = check_level(level), check_count(decimals, "decimals")
        result, table = self._whole_result("print_summary"), self.summary(level, errors)
        make_report(type(self).__name__, result, table, level, decimals).show(style)

    def _html_report(self) -> str | None:
        """The report of a fit. Showing a model is no reason to compute its errors."""
        result = getattr(self, "_result", None)
        if result is None or self._model.margins is None:
            return None
        known = (self._kept or {}) | self._cache
        if (uncertainty := known.get(choose_variance_method(result, "auto"))) is None:
            table = point_estimates(result)
        else:
            table = self._summary_table(result, uncertainty, _LEVEL)
        name = type(self).__name__
        return make_report(name, result, table, _LEVEL, _DECIMALS).to_html()

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # which is missing under display="text"
        return lambda: self._html_report() or diagram()

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        bundle = {"text/plain": repr(self)}
        if get_config()["display"] == "diagram":
            bundle["text/html"] = self._repr_html_()
        return bundle
