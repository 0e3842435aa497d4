"""Sphinx's settings. The site is built from the top of the repository, so that links work in both places."""

import sys
from pathlib import Path

import voxelzoo

sys.path.insert(0, str(Path(__file__).parent))

project, release = "voxelzoo", voxelzoo.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sources"]
root_doc = "docs/site/index"
include_patterns = ["README.md", "docs/**", "tutorials/*.md", "tutorials/*.py"]
exclude_patterns = ["docs/site/*.py"]
html_theme, html_title = "furo", f"voxelzoo {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_double_inline = True
nb_custom_formats = {".py": ["sources.notebook", {}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "cache", 1800, True
nb_execution_in_temp, nb_output_stderr = True, "remove"

autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
napoleon_use_ivar, napoleon_numpy_docstring = True, False
python_use_unqualified_type_names, toc_object_entries_show_parents = True, "hide"
default_role = "code"
