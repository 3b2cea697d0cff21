"""Sphinx settings."""

import doctest

import control_secure

project = "control_secure"
copyright = "2026, the control_secure developers"
release = control_secure.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

doctest_default_flags = doctest.ELLIPSIS
doctest_global_setup = plot_pre_code = """
import control as ct
import numpy as np
import control_secure as cs
"""
plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = ["png"]

html_theme_options = {
    "description": "Which of my sensors can I still trust?",
    "page_width": "1150px",
    "body_max_width": "none",
}
