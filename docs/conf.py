"""The manual as a site: `sphinx-build -W -c docs . build/site`, from the top of the repository.

The whole repository is the source, so that one relative link serves the site and a git host.
"""

import shutil
import sys
from pathlib import Path

import inarjax

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "site"))
shutil.rmtree(HERE / "api", ignore_errors=True)  # autosummary never removes a page

project = "inarjax"
release = inarjax.__version__
root_doc = "docs/index"
include_patterns = [
    "docs/*.md",
    "docs/api/*",
    "notebooks/*.ipynb",
    "CHANGELOG.md",
    "inarjax/data/README.md",
]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "mathml",
    "navigation",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quotes in docstrings are there to be copied

nb_execution_mode = "force"
nb_execution_timeout = -1
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True

default_role = "py:obj"
templates_path = [str(HERE / "site" / "templates")]
# Some file systems take Fit and fit for one name.
autosummary_filename_map = {f"inarjax.{name}": f"class.{name}" for name in ("Fit", "Backtest")}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"inarjax {release}"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_search_summary = False  # excerpts are fetched, which needs a server
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
