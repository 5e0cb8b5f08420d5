"""Sphinx's settings. The pages are plain Markdown, and this adds what only the site can show."""

import re
from pathlib import Path

import click
from sphinx.application import Sphinx

import ccda_dask
from ccda_dask.cli import ccda as commands

project = html_title = "ccda-dask"
release = ccda_dask.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True}
napoleon_google_docstring = False
# Arguments that share a description stay on one line.
napoleon_use_param = False
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 88

_DOCS = Path(__file__).parent


def _front_page() -> str:
    """Return the README, with a section of the sidebar for each of its tables of pages."""
    readme = (_DOCS.parent / "README.md").read_text(encoding="utf-8")
    page = re.sub(r"\]\((?!docs/)", "](../", readme).replace("](docs/", "](")
    for caption, rows in re.findall(r"\| (.+) \| Topic \|\n((?:\|.*\n)+)", page):
        links = re.findall(r"(?m)^\| \[(.+?)\]\((.+?)\.md\)", rows)
        entries = "".join(f"{title} <{name}>\n" for title, name in links)
        page += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"
    return page


def _with_signatures(page: str) -> str:
    """Link the table's names, and add an entry for every public name and figure."""
    for name in ccda_dask.__all__:
        page = page.replace(f"`{name}`", f"{{py:obj}}`~ccda_dask.{name}`")
    for title, module in ("Functions and classes", ccda_dask), ("Figures", ccda_dask.plot):
        page += f"\n## {title}\n\n```{{eval-rst}}\n.. module:: {module.__name__}\n\n"
        for name in sorted(module.__all__, key=str.lower):
            kind = "class" if isinstance(getattr(module, name), type) else "function"
            page += f".. auto{kind}:: {name}\n"
        page += "```\n"
    return page


def _with_flags(page: str) -> str:
    """Add each command's help."""
    page += "\n## Flags\n"
    for name, command in sorted(commands.commands.items()):
        context = click.Context(command, info_name=f"ccda {name}", terminal_width=88)
        page += f"\n### ccda {name}\n\n```text\n{command.get_help(context)}\n```\n"
    return page


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    page = _front_page() if name == "index" else source[0]
    page = {"api": _with_signatures, "reference": _with_flags}.get(name, str)(page)
    source[0] = page.replace("](../README.md", "](index.md")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
