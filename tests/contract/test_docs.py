import importlib
import re
from pathlib import Path

import torchbow

ROOT = Path(__file__).parents[2]


def test_the_api_page_lists_exactly_the_public_names():
    sections = re.findall(
        r"## torchbow\.(\w+)\n(.*?)(?=\n## |\Z)", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL
    )
    first_cells = {name: " ".join(re.findall(r"^\| (.*?) \|", text, re.MULTILINE)) for name, text in sections}
    listed = {name: set(re.findall(r"`(\w+)`", cells)) for name, cells in first_cells.items()}
    assert listed == {
        name: set(importlib.import_module(f"torchbow.{name}").__all__) for name in [*torchbow.__all__, "lightning"]
    }


def test_links_and_file_names_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("checkpoints/*.md")]:
        text = page.read_text("utf-8")
        assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []
        files = re.findall(r"`(\w+/[\w/]+\.py)`", text)
        assert [name for name in files if not any((root / name).exists() for root in (ROOT, ROOT / "torchbow"))] == []
