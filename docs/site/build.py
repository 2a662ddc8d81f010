"""Build the manual as a site, in build/site, with warnings as errors.

The Markdown pages keep their places in the repository, so that their links work both there and on the site.
"""

import inspect
import shutil
import sys
from pathlib import Path

import click
from listening import write_listening_page
from sphinx.cmd.build import build_main

import torchbow
from torchbow import cli

ROOT = Path(__file__).parents[2]
SOURCES, SITE = ROOT / "build/site-sources", ROOT / "build/site"
COPIED = "CONTRIBUTING.md", "LICENSE", "checkpoints/README.md", "examples", "docs"
CONTENTS = {
    "Start": ["tutorials/index", "listen", "examples/README"],
    "Instruments": ["violin", "instruments", "rooms", "waveguides", "playing", "fitting", "encoders"],
    "Listening": ["hearing", "alignment", "expression", "pitch", "piano", "accompaniment"],
    "Models": ["ssm", "ops", "gaussian-processes", "embedding", "clusters"],
    "Reference": ["api", "commands", "files", "scores", "checkpoints/README"],
    "Evidence": ["figures", "papers", "bibliography"],
    "Project": ["architecture", "CONTRIBUTING"],
}


def toctree(entries, caption=""):
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "\n".join(entries) + "\n```\n"


def append(page, text):
    with (SOURCES / page).open("a", encoding="utf-8") as file:
        file.write(text)


def copy_pages():
    shutil.rmtree(SOURCES, ignore_errors=True)
    for name in COPIED:
        (SOURCES / name).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, SOURCES / name)
    for name in ("conf.py", "static"):
        shutil.move(SOURCES / "docs/site" / name, SOURCES / name)
    readme = (ROOT / "README.md").read_text("utf-8")
    append("index.md", readme.replace("(docs/tutorials)", "(tutorials/index.rst)"))
    for caption, names in CONTENTS.items():
        append("index.md", toctree([f"docs/{x}" if (SOURCES / f"docs/{x}.md").exists() else x for x in names], caption))
    append("docs/figures.md", toctree(f"figures/{page.stem}" for page in sorted(ROOT.glob("docs/figures/*.md"))))


def write_reference():
    """A page for each package, from its docstrings."""
    (SOURCES / "reference").mkdir()
    overview = (SOURCES / "docs/api.md").read_text("utf-8")
    for name in torchbow.__all__:
        package, title = getattr(torchbow, name), f"torchbow.{name}"
        parts = [f"{title}\n{'=' * len(title)}", f".. automodule:: {title}"]
        for public in sorted(package.__all__, key=str.lower):
            found = getattr(package, public)
            if inspect.isclass(found):
                parts.append(f".. autoclass:: {public}\n   :members:\n   :inherited-members:")
            elif callable(found):
                parts.append(f".. autofunction:: {public}")
        append(f"reference/{name}.rst", "\n\n".join(parts) + "\n")
        overview = overview.replace(f"## {title}\n", f"## [{title}](../reference/{name}.rst)\n")
    overview += toctree(f"../reference/{name}" for name in torchbow.__all__)
    (SOURCES / "docs/api.md").write_text(overview, "utf-8")


def write_commands():
    append("commands.md", "# Commands\n\nThis is what `torchbow COMMAND --help` prints.\n")
    for name, command in cli._torchbow.commands.items():
        text = command.get_help(click.Context(command, info_name=f"torchbow {name}"))
        append("commands.md", f"\n## {name}\n\n```text\n{text}\n```\n")


if __name__ == "__main__":
    copy_pages()
    write_reference()
    write_commands()
    write_listening_page(SOURCES / "listen.md", SITE)
    sys.exit(
        build_main(["-q", "--fail-on-warning", "--fresh-env", "-d", f"{SOURCES}/.doctrees", str(SOURCES), str(SITE)])
    )
