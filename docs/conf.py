"""Sphinx settings. The README gives the command."""

import sys
from pathlib import Path

import simconf

sys.path.insert(0, str(Path(__file__).with_name("_ext")))

project = "simconf"
copyright = "The simconf developers"
release = simconf.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "name_index",
    "page_figures",
    "page_links",
    "public_api",
]
exclude_patterns = ["_build", "_templates"]
myst_heading_anchors = 3
# Labels and formulas must keep their hyphens and straight quotes.
smartquotes = False

# For docstrings. In the pages, page_links decides which names become links.
default_role = "py:obj"
# The annotations are aliases from private modules; the docstrings give the types in words.
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "image_srcset": ["2x"],
    "min_reported_time": 3600,
    "notebook_extensions": set(),
    # An example's output changes with simconf, not only with its own text.
    "run_stale_examples": True,
    "show_signature": False,
    "thumbnail_size": (560, 392),
    "write_computation_times": False,
}

templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = f"simconf {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_domain_indices = False
html_sidebars = {"**": ["contents"]}
html_theme_options = {
    "navbar_align": "left",
    "navbar_center": ["shortcuts"],
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
    "footer_start": ["copyright"],
    "footer_end": [],
}
