"""Every example in the manual is a test of its own, in a folder that has only what the demo writes."""

import re
import shlex
from pathlib import Path

import pytest

import relfit
from tests.children import Child, forks, run_module, torchrun

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMAND = re.compile(r"^(?:relfit|torchrun) .*", re.MULTILINE)
WINNER = "late is closer to real than early is"
# What each example must print, by a part of its text. The first that fits counts.
PRINTS = {
    "--json": '"better": "late"',
    "--require late": "PASS: the data show that late is",
    "relfit compare": WINNER,
    "relfit diagnose": "late differs from real",
    "relfit track": "Keep epoch",
    "relfit diff": "images of late-4bit changed",
    "per_image()": "late/",
    "relfit ratings": "late is rated higher than early",
    "--format latex": r"\textbf{late}",
    "relfit score": "Unbeaten by Rel-KID at α = 0.05: late.",
    "relfit embed": "real.npz",
    "relfit cache": "features.sqlite",
    "comparison.summary()": WINNER,
    "print(monitor.update(": "step 1: keep this one",
    "print(update)": "step 1: keep this one",
}
pytestmark = forks  # which also has one worker run the demo


def examples(*languages):
    for page in PAGES:
        text = page.read_text("utf-8")
        for block in re.finditer(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if block[1] in languages and (block[1] == "python" or COMMAND.search(block[2])):
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(block[1], block[2], id=f"{page.name}:{line}")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    home = tmp_path_factory.mktemp("demo")
    run = Child(run_module, "relfit", "demo", "--out", home / "relfit-demo", RELFIT_CACHE=str(home / "cache")).finish()
    assert run.stdout.startswith(WINNER), run.stderr
    for name in ("real", "early", "late", "late-4bit"):  # the examples need no more than some of its images
        for file in sorted((home / "relfit-demo" / name).glob("**/*.png"))[::6]:
            link = home / file.relative_to(home / "relfit-demo")
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(file)
    return home


def test_the_demo_writes_its_reports(demo):
    assert "makes too many" in (demo / "relfit-demo" / "report.html").read_text()
    assert "Too few like these" in (demo / "relfit-demo" / "diagnosis.html").read_text()


def test_the_worse_model_has_a_gallery_too(demo):
    """`early` has gross faults, but draws the twos that `late` lacks."""
    assert (demo / "relfit-demo" / "report.html").read_text().count("held up on held-out data") == 2


def expected_of(example):
    return next((printed for part, printed in PRINTS.items() if part in example), None)


@pytest.mark.parametrize(("language", "code"), list(examples("sh", "python")))
@pytest.mark.usefixtures("short_searches")
def test_example(language, code, demo, cli, tmp_path, monkeypatch, capsys):
    for name in ("real", "early", "late", "late-4bit", "relfit-demo/run", "relfit-demo/ratings.csv"):
        (tmp_path / Path(name).name).symlink_to(demo / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RELFIT_CACHE", str(demo / "cache"))
    if language == "python":
        exec(compile(code, "example", "exec"), {})
        assert (expected_of(code) or "") in capsys.readouterr().out  # the others assert for themselves
    for line in COMMAND.findall(code):
        program, *arguments = shlex.split(line, comments=True)
        if program == "relfit":
            printed = cli(*arguments).out
        else:
            _, processes, _, *command = arguments
            run = torchrun(processes, *command, cwd=tmp_path)
            assert run.returncode == 0, run.stderr
            printed = run.stdout
        assert expected_of(line) in printed


@pytest.mark.parametrize(("language", "code"), list(examples("text")))
def test_a_command_for_the_readers_own_data_lacks_only_that(language, code, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert re.match(r"error: .*(REAL|METHOD_A)", cli(*shlex.split(code)[1:], code=2).err)


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [
        name for name in [*relfit.__all__, "RelativeFit", "RelfitCallback"] if not re.search(rf"`{name}\b", text)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
