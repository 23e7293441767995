"""Every example in the manual is a test of its own, in a folder with the demo's images."""

import re
import shlex
from pathlib import Path

import pytest

import relfit
from tests.children import Child, forks, run_module, torchrun

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMAND = re.compile(r"^(?:relfit|torchrun) .*", re.MULTILINE)
pytestmark = forks  # which also has one worker run the demo


def examples():
    for page in PAGES:
        text = page.read_text("utf-8")
        for block in re.finditer(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if block[1] == "python" or COMMAND.search(block[2]):
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(block[1], block[2], id=f"{page.name}:{line}")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    home = tmp_path_factory.mktemp("demo")
    run = Child(run_module, "relfit", "demo", "--out", home / "relfit-demo", RELFIT_CACHE=str(home / "cache")).finish()
    assert run.stdout.startswith("late is closer to real than early is"), run.stderr
    for name in ("real", "early", "late"):  # the examples need no more than some of its images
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


def write_captions(folder):
    """The demo's generator takes no prompts, so it follows none of these."""
    for table, name in [("captions.csv", "real"), ("prompts.csv", "late")]:
        files = [path.relative_to(folder / name) for path in (folder / name).glob("**/*.png")]
        rows = (f"{file},digit {file.parent.name or file.stem[-1]} by writer {file.stem[-2]}\n" for file in files)
        (folder / table).write_text("file,prompt\n" + "".join(rows))


@pytest.mark.parametrize(("language", "code"), list(examples()))
@pytest.mark.usefixtures("short_searches")
def test_example(language, code, demo, cli, tmp_path, monkeypatch, request):
    for name in ("real", "early", "late"):
        (tmp_path / name).symlink_to(demo / name)
    marks = (f"prompt {row},{row % 7 / 7},{row % 5 / 4}\n" for row in range(200))
    (tmp_path / "ratings.csv").write_text("prompt,early,late\n" + "".join(marks))
    if "--runs" in code:
        for method, name in [("base", "early"), ("ours", "late")]:
            for number, file in enumerate(sorted((tmp_path / name).iterdir())[:300]):
                (tmp_path / method / f"seed{number % 3}").mkdir(parents=True, exist_ok=True)
                (tmp_path / method / f"seed{number % 3}" / file.name).hardlink_to(file)
    if "--prompts" in code:
        request.getfixturevalue("hub")
        write_captions(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RELFIT_CACHE", str(demo / "cache"))
    if language == "python":
        exec(compile(code, "example", "exec"), {})
    for program, *arguments in (shlex.split(line, comments=True) for line in COMMAND.findall(code)):
        if program == "relfit":
            assert cli(*arguments).out
        else:
            _, processes, _, *command = arguments
            run = torchrun(processes, *command, cwd=tmp_path)
            assert (run.returncode, bool(run.stdout)) == (0, True), run.stderr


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
