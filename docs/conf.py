project = "gpytorch-sparsegrid"
author = "The gpytorch-sparsegrid developers"
copyright = f"2026, {author}"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_enable_extensions = ["deflist", "dollarmath"]
html_static_path = ["_static"]
html_css_files = ["custom.css"]
