"""Sphinx's settings for `make docs`.

The source folder is the root of the repository, so that the relative links of the Markdown pages
hold on the site too. The menu is in index.md.
"""

from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

from fairm_stats import __version__

project = "fairm-stats"
author = "The fairm-stats developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
include_patterns = ["index.md", "CHANGELOG.md", "docs/*.md", "docs/reference/**", "vignettes/*.md"]
exclude_patterns = [".*", "build"]  # spares a walk through the virtual environment
templates_path = [str(Path(__file__).parent / "templates")]  # autosummary needs it absolute

myst_heading_anchors = 4
smartquotes = False  # quoted words in docstrings are Python strings

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
add_module_names = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False  # the class template lists them
# A type links to its page if it is one of ours. numpydoc's own links are to other sites' indexes,
# which an offline build lacks.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | {
    name: f":class:`~.{name}`"
    for name in [
        "AdaptedResults",
        "AuditResults",
        "ColorMNIST",
        "FAIRM",
        "FAIRMResults",
        "PredictionResults",
        "RecalibratedResults",
        "Recalibration",
        "RivalResults",
        "Simulation",
        "Summary",
        "ValidationResults",
    ]
}
# Docstrings inherited from scikit-learn point into its manual. A broken link in a Markdown page is
# a warning of another kind, and still fails the build.
suppress_warnings = ["ref.ref", "ref.term"]

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
