"""The report in headless Chromium."""

import base64
import os
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import relfit
from tests.helpers import write_images, write_named

pytestmark = pytest.mark.xdist_group("browser")  # so that only one worker starts it
PHONE = {"width": 360, "height": 740}
CELLS_THAT_ARE_CUT = """[...document.querySelectorAll('th, td')].filter(cell => cell.checkVisibility() && (
    cell.getBoundingClientRect().right > cell.closest('section').getBoundingClientRect().right
    || cell.scrollWidth > cell.clientWidth + 1)).map(cell => cell.textContent)"""
WORDS_THAT_ARE_BROKEN = """selector => [...document.querySelectorAll(selector)].flatMap(each => [...each.childNodes])
    .filter(node => node.nodeType == Node.TEXT_NODE && !node.data.includes(' ')).filter(node => {
        const range = new Range();
        range.selectNode(node);
        return new Set([...range.getClientRects()].map(box => box.top)).size > 1;
    }).map(node => node.data)"""


@pytest.fixture(scope="module")
def page():
    """One for all the tests, since a new one starts several processes."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if executable is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        unused = ["background-networking", "component-update", "sync", "quic", "gpu", "software-rasterizer"]
        browser = playwright.chromium.launch(executable_path=executable, args=[f"--disable-{each}" for each in unused])
        yield browser.new_page(viewport=PHONE)


@pytest.fixture
def visit(page, tmp_path):
    """Checks what must hold for every report at every width, and leaves it open at that of a phone."""
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))

    def open_report(result):
        result.to_html(tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert errors == []
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
        for width in (1280, 920, 700, PHONE["width"]):
            page.set_viewport_size(PHONE | {"width": width})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(CELLS_THAT_ARE_CUT) == []
        return page

    return open_report


def test_two_models(visit, digit_folders):
    comparison = relfit.compare({name: digit_folders / name for name in ("bad", "good")}, digit_folders / "real")
    page = visit(comparison)
    assert page.inner_text("h1") == "good is closer to real than bad is."
    sections = page.eval_on_selector_all("section", "all => all.map(section => section.id || section.className)")
    assert sections == [
        "size",
        "traits",
        "findings",
        "findings",
        "gallery-q",
        "gallery-p",
        "tests",
        "classes",
        "samples",
        "method",
        "reading",
    ]
    confirmed = [image for image in comparison.exhibits.galleries["good"].images if image.confirmed]
    assert page.locator("#gallery-q .confirmed").count() == len(confirmed) > 0
    claims = sorted({f"bad makes {image.other_model_makes} images like th" for image in confirmed})
    assert [text.rpartition("th")[0] + "th" for text in page.locator("#gallery-q p b").all_inner_texts()] == claims
    assert "No evidence that bad fits better" in page.inner_text("#gallery-p")
    assert not page.locator("#gallery-p figure").first.is_visible()
    assert page.locator("#samples img").count() == 36
    assert "as seen through mnist" in page.inner_text("header")
    assert comparison.findings["bad"][0].images[0].file in page.inner_text(".finding:has(.whole)")

    def colours(selector, style):
        return page.eval_on_selector_all(selector, f"all => all.map(each => getComputedStyle(each).{style})")

    good, bad = colours(".track > span", "backgroundColor")
    assert good != bad
    assert (colours(".findings h2 span", "color"), colours("#gallery-q h2 span", "color")) == ([bad], [good, bad])
    assert page.locator(".track > b").count() == 2

    plain = page.context.browser.new_page(java_script_enabled=False, viewport=PHONE)
    plain.goto(page.url)
    widths, picture = [], plain.locator(".finding .zoom").first
    for click in (picture.click, lambda: plain.mouse.click(5, 5)):
        click()
        widths.append(picture.locator("img").bounding_box()["width"])
    assert widths[0] > 300 > 100 > widths[1]


def test_names_stay_text(visit, digits, tmp_path):
    markup = '<img src=x onerror="alert(1)">{{7*7}}$\\frac$' + "long" * 20
    real = write_images(tmp_path / "real" / "<b>猫\x07\udcff", digits.images[::25]).parent
    write_images(real / "<i>$x^$", digits.images[1::25])
    page = visit(relfit.compare({markup: digits.images[:100], "_b&amp;": digits.images[2::25]}, real, independent=True))
    assert markup in page.inner_text("h1")
    assert "<b>猫\\x07\\udcff" in page.text_content("#classes")
    assert page.locator("img[src=x], i, script").count() == 0


def test_ranking_in_natural_order_on_bare_features(visit, rng):
    shifts = {10: 0.2, 1: 2, 2: 1, 3: 3, 4: 1.5}
    models = {f"epoch{epoch}": rng.normal(shift, 1, (150, 4)) for epoch, shift in shifts.items()}
    page = visit(relfit.compare(models, real := rng.normal(size=(150, 4)), tests="mmd"))
    assert page.inner_text("h1") == "epoch10 is closer to reference than every other model."
    assert page.locator("#ranking img").last.get_attribute("alt").endswith("epoch3, epoch4, epoch10")
    assert page.locator("[id^=gallery] h2").all_inner_texts() == [
        "Where epoch10 fits better than epoch2",
        "Where epoch2 fits better than epoch10",
    ]
    assert (page.locator(".findings:has(.finding)").count(), page.locator("#faults th").last.inner_text()) == (
        3,
        "epoch3",
    )
    in_order = {f"epoch{epoch}": each[:30] for epoch, each in enumerate(sorted(models.values(), key=np.mean))}
    assert "By name" not in relfit.compare(in_order, real, tests="mmd").to_html()


def test_a_training_run(visit, digits, rng):
    real, *checkpoints = np.split(digits.images[rng.permutation(5000)[:1200]], 4)
    monitor = relfit.Monitor(real)
    for step, samples in enumerate([checkpoints[0] // 4, checkpoints[1], checkpoints[2] // 3]):
        monitor.update(samples, step=100 * step)
    resumed = relfit.Monitor(real)
    resumed.load_state_dict(monitor.state_dict())
    page = visit(resumed)
    assert page.inner_text("h1") == "Keep step 100."
    assert page.locator("#tests td:last-child").all_inner_texts() == ["first", "improved", "regressed"]
    assert page.locator("#gallery-q .confirmed img").count() > 0


def test_a_notebook_shows_the_report_in_a_frame(page, rng):
    comparison = relfit.compare(
        {"a": rng.normal(size=(30, 2)), "b": rng.normal(size=(30, 2))}, rng.normal(size=(30, 2))
    )
    page = page.context.browser.new_page()
    page.set_content(comparison._repr_html_())
    assert "do not tell" in page.frame_locator("iframe").locator("h1").inner_text()


def test_a_diagnosis_with_copies(visit, digits, digit_folders):
    train = digits.images[7::25]
    diagnosis = relfit.diagnose(train[:100], digit_folders / "real", train=train)
    page = visit(diagnosis)
    assert page.inner_text("h1") == "model differs from real. model copies its training set."
    sources = page.eval_on_selector_all(
        ".pairs figure", "all => all.map(pair => [...pair.querySelectorAll('img')].map(i => i.src))"
    )
    assert [sample == original for sample, original in sources] == [True] * 12
    assert page.locator(".finding").count() == len(diagnosis.findings) > 0
    assert page.locator(".finding img").count() == sum(2 * len(finding.images) for finding in diagnosis.findings)
    assert "Too few of the class 9" in page.inner_text("#classes")


def labels_in_plots(page, selector):
    sources = page.eval_on_selector_all(selector, "all => all.map(plot => plot.src)")
    drawings = (base64.b64decode(source.partition(",")[2]).decode() for source in sources)
    return [" ".join(re.findall(r">([^<]*)</text>", drawing)) for drawing in drawings]


@pytest.mark.parametrize("count", [2, 12])
@pytest.mark.parametrize("function", [relfit.compare, relfit.score])
def test_long_names_lose_no_digit_and_cut_no_table(function, count, visit, rng):
    steps = [str(1_207_000 + 500 * index) for index in range(count)]
    models = {
        f"runs/sdxl_finetune/noise{index % 2}_with_augmentation_step{step}_clean_ema": rng.normal(index / 9, 1, (45, 3))
        for index, step in enumerate(steps)
    }
    result = function(models, rng.normal(size=(45, 3)), progress=False)
    page = visit(result)
    cells = " ".join(page.locator("th, td").all_text_contents())
    assert all(step in cells for step in steps)
    assert "finetune" not in cells
    assert not re.search(r"\de-\d", cells)
    assert "all begin with runs/sdxl_finetune/" in page.text_content("main")
    plots = labels_in_plots(page, "#ranking .plot, .scores .plot" if count > 2 else "#tests .plot, .scores .plot")
    assert plots
    assert all(step in labels for step in steps for labels in plots)


def test_a_negative_distance_is_explained_and_file_names_break_between_words(visit, digits, tmp_path):
    real = write_named(tmp_path / "real", digits.images[::25], "ILSVRC2012_validation_{:08}.png")
    page = visit(relfit.compare({"half": digits.images[1:2500:12], "whole": digits.images[2::25]}, real))
    assert re.search(r"-0\.\d+.*A distance below zero is chance", page.inner_text("#size"), re.DOTALL)
    assert "ILSVRC2012_validation_" in " ".join(page.locator(".confirmed .source").all_inner_texts())
    assert page.evaluate(WORDS_THAT_ARE_BROKEN, ".confirmed .source") == []


def test_twins_come_in_pairs_before_realism_and_variety(visit, digits, rng):
    real, sound, originals = np.split(rng.permutation(digits.images)[:640], [300, 600])
    page = visit(relfit.compare({"gan": originals[rng.integers(40, size=300)], "sound": sound}, real))
    assert page.inner_text("h1").endswith("gan is set aside: it repeats itself.")
    sources = page.eval_on_selector_all(".repeats img", "all => all.map(image => image.src)")
    assert (len(sources), len(set(sources))) == (24, 12)
    assert sources[::2] == sources[1::2]
    assert "realism against its variety" in page.get_attribute("#traits .plot", "alt")
    assert page.locator("#traits .row img").count() == 40


def test_a_long_run_that_loses_a_class(visit, digits, rng):
    real, rows = np.split(rng.permutation(5000), [1000])
    monitor = relfit.Monitor(digits.images[real], labels={"reference": digits.labels[real]})
    monitor.update(digits.images[rows[:1000]])
    with pytest.warns(relfit.InputWarning, match="lost the class 7"):
        monitor.update(digits.images[rows[digits.labels[rows] != 7][:1000]])
    state = monitor.state_dict()
    state["history"] += [state["history"][-1] | {"step": step} for step in range(2, 500)]
    monitor.load_state_dict(state)
    page = visit(monitor)
    assert page.inner_text(".loss b").startswith("Step 1 has lost the class 7: it draws 0.0")
    assert page.locator(".loss .note").all_inner_texts() == ["real: 7", "step 0", "step 1"]
    assert page.locator(".loss img").count() == 15
    assert not page.locator("#tests table").is_visible()


def test_a_tracked_runs_slider_moves_the_markers_and_the_samples(visit, digits, digit_folders):
    run = {step: digits.images[step::60] // dimming for step, dimming in [(1, 4), (2, 3), (5, 1), (9, 2)]}
    page = visit(relfit.track(run, digit_folders / "real"))

    def shown():
        places = page.eval_on_selector_all(".curve i", "all => all.map(each => each.getBoundingClientRect().left)")
        return page.locator(".frame:visible b").all_inner_texts(), places

    seen = [shown()]
    for key in ("Home", "End"):
        page.press("#slider input", key)
        seen.append(shown())
    assert [labels for labels, _ in seen] == [["step 5"], ["step 1"], ["step 9"]]
    middle, first, last = (np.array(places) for _, places in seen)
    assert (last - first > 150).all()
    assert middle == pytest.approx((first + last) / 2, abs=1)

    plain = page.context.browser.new_page(java_script_enabled=False)
    plain.goto(page.url)
    assert plain.locator(".frame:visible b").all_inner_texts() == ["step 1", "step 5", "step 9"]
    assert not plain.is_visible("#slider")
