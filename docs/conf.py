"""The manual. Build it with: sphinx-build -W docs docs/_build"""

import compat

project = "compat"
release = compat.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks carry their outputs, and the tests run them

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = "compat"
html_show_copyright = False
html_static_path = ["outputs.css"]
html_css_files = ["outputs.css"]
