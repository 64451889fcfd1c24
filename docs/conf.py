"""Sphinx settings."""

import skcopula

project = "skcopula"
release = skcopula.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build"]
html_theme = "furo"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,Pipeline,TransformerMixin,BaseException",
    # scikit-learn's own methods link to pages of its manual.
    "exclude-members": ",".join(
        ["get_metadata_routing", "set_output"]
        + [f"set_{method}_request" for method in ("fit", "score")]
    ),
}
numpydoc_show_class_members = False
