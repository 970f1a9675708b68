"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from tests.planted import command, planted

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("templates/**/*.md"))]
X, TRUTH = planted(rows=300)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = {"id": range(300), "caption": np.where(TRUTH, "stray", "cat"), "embedding": X.tolist()}
    pq.write_table(pa.table(columns), "photos.parquet")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, photos):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", ["README.md", "docs/command.md"])
def test_commands_run(page, photos):
    lines = [line for block in blocks(ROOT / page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("beam-meb ")]
    assert commands
    assert [command(*words) for words in commands] == [0] * len(commands)


def test_the_example_pipeline_runs(photos):
    runpy.run_path(str(ROOT / "pipelines/filter_embeddings.py"))["run"]("photos.parquet", "out")
    flagged = "".join(path.read_text() for path in Path("out").glob("outliers*"))
    assert flagged.count('"stray"') == len(flagged.splitlines()) == 30
    assert meb.Model.load("out/model.avro").gamma == 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], link


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in meb.__all__ if getattr(meb, name).__name__ not in manual] == []
