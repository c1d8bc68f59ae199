import samplepower

project = "samplepower"
author = "The samplepower developers"
project_copyright = "2026, the samplepower developers"
release = samplepower.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
# The default style garbles entries that have two names.
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = "samplepower"
