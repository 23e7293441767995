"""The demo, and every example in the manual, run in the folder that the demo leaves."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("relfit ")]


def test_the_demo_and_the_examples(tmp_path, cli, monkeypatch):
    demo = subprocess.run([sys.executable, "-m", "relfit", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert demo.stdout.startswith("late is closer to real than early is"), demo.stderr
    monkeypatch.chdir(tmp_path / "relfit-demo")
    assert "makes too many" in Path("report.html").read_text()
    assert "Too few like these" in Path("diagnosis.html").read_text()
    for page in PAGES:
        for command in commands(page):
            assert cli(*command).out
        namespace = {}
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
