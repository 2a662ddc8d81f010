"""Sphinx's settings. build.py puts the sources together, and runs it."""

import inspect
import logging
import warnings

import torchbow

project, release = "torchbow", torchbow.__version__
copyright = "The torchbow authors"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["docs/tutorials"]  # the gallery's input

html_theme, html_title = "furo", f"torchbow {release}"
html_static_path, html_css_files = ["static"], ["site.css"]
html_copy_source = False
myst_heading_anchors = 3
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True

autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "docs/tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}


warnings.filterwarnings("ignore", category=FutureWarning)  # between our dependencies; it would show in a tutorial
logging.getLogger("pytorch_lightning.utilities.rank_zero").setLevel(logging.WARNING)


def skip_foreign(app, what, name, member, skip, options):
    """Of a class, show the methods and properties that torchbow itself describes."""
    function = inspect.unwrap(getattr(member, "fget", getattr(member, "__func__", member)))
    module = getattr(function, "__module__", None) or ""
    is_hook = module.startswith("torchbow.lightning") and not function.__doc__
    return skip or is_hook or not (inspect.isfunction(function) and module.startswith("torchbow."))


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign)
