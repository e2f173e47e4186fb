"""The site's settings. Its source folder is the repository, so that relative links work in both."""

import sys
from pathlib import Path

import lipjax

sys.path.insert(0, str(Path(__file__).parent))

project, release = "lipjax", lipjax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.viewcode", "manual"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "docs/guides/*", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "results"]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
smartquotes = False  # they would turn --flag into a dash
highlight_language = "text"

nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
# The only widget is the progress bar, which is gone by the end and would load scripts from a CDN.
nb_ipywidgets_js = {}

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"  # NumPy's ArrayLike alone would take three lines
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = f"lipjax {release}"
html_extra_path = ["index.html"]
html_static_path = html_css_files = ["manual.css"]
html_show_copyright = False
html_theme_options = {
    "use_download_button": False,
    "footer_content_items": [],
    "navbar_persistent": [],  # a second search box
}
