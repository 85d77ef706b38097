"""The page in Chromium. Every test also fails on a console error or a network request."""

import shutil

import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from formats.helpers import cell, save_v5
from planning.helpers import protocol
from report.helpers import AWKWARD_NAMES, result_at, result_with
from supersplit.formats.plans.importing import import_case
from supersplit_client.report import write_front_report, write_report

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        pytest.skip("chromium is not on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=FLAGS)


@pytest.fixture
def visit(browser, tmp_path):
    complaints, requests, pages = [], [], []

    def visit(results, scripts=True, write=write_report, **arguments):
        page = browser.new_page(java_script_enabled=scripts)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("request", lambda request: requests.append(request.url))
        pages.append(page)
        page.goto(write(results, out=tmp_path, **arguments).as_uri())
        if scripts:
            page.locator(".viewer[hidden]").first.wait_for(state="detached")
        return page

    yield visit
    addresses = [page.url for page in pages]
    for page in pages:
        page.close()
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == addresses


def pixels(page):
    return page.locator("canvas[data-layer]").first.evaluate("canvas => canvas.toDataURL()")


def test_a_plan_can_be_explored(visit, plan):
    page = visit(plan)
    seen = [pixels(page)]
    page.locator("input[type=range]").first.fill("0")
    seen.append(pixels(page))
    page.locator(".viewer").get_by_label("body").uncheck()
    seen.append(pixels(page))
    page.get_by_label("Low end of the colour scale").fill("30")
    seen.append(pixels(page))
    assert len(set(seen)) == 4

    target = page.locator('[id^="curve-0-"]').first
    assert target.is_visible()
    page.locator("input.curve").first.uncheck()
    assert not target.is_visible()


def test_the_pointer_reads_the_cell_under_it(visit):
    """On four axes and one of length 1, with empty cells around that are cropped."""
    values = np.zeros((2, 1, 3, 12, 5))
    values[:, :, :, 6:10] = np.random.default_rng(0).integers(1, 90, (2, 1, 3, 4, 5))
    spot = ss.Block("spot", "y", [np.ravel_multi_index((0, 0, 2, 7, 3), values.shape)])
    page = visit(result_with(values, blocks=[spot]))
    page.get_by_label("Slice of axis 0").fill("1")
    canvas = page.locator("canvas[data-layer]").first
    for transposed, row, column in [(False, 8, 1), (True, 6, 4)]:
        page.get_by_label("transpose").set_checked(transposed)
        box, shares = canvas.bounding_box(), [(row - 4 + 0.5) / 8, (column + 0.5) / 5]
        down, across = reversed(shares) if transposed else shares
        canvas.click(position={"x": across * box["width"], "y": down * box["height"]})
        value = values[1, 0, 2, row, column]
        assert page.inner_text(".readout") == f"At [1, 0, 2, {row}, {column}]: {value:.1f}"


def test_two_results_share_a_viewer_with_their_difference(visit):
    block = ss.Block("middle", "y", [4])
    first, second = (result_with(k * np.arange(9).reshape(3, 3), blocks=[block]) for k in (2, 3))
    other = result_with(np.ones((4, 2000)))
    page = visit({"first": first, "second": second, AWKWARD_NAMES[2]: other})
    assert page.locator(".viewer").count() == 2
    assert AWKWARD_NAMES[2] in page.locator("svg text").all_text_contents()
    assert page.locator(".panel b").all_inner_texts() == ["first", "second", "second minus first"]
    assert page.inner_text(".readout") == "At [1, 1], in middle: 8.0  |  12.0  |  4.0"


def colour_at(canvas, across, down):
    """From a copy, as the browser complains of a canvas that is read often."""
    script = """(canvas, [x, y]) => {
        const copy = new OffscreenCanvas(1, 1).getContext("2d");
        copy.drawImage(canvas, -Math.round(x * canvas.width), -Math.round(y * canvas.height));
        return [...copy.getImageData(0, 0, 1, 1).data.slice(0, 3)];
    }"""
    return canvas.evaluate(script, [across, down])


def test_an_imported_case_is_upright_to_scale_and_over_its_ct(visit, tmp_path):
    """Dose in the corner at the patient's head, front and right; bone in the opposite one."""
    grid = {"x": np.arange(6) * 10.0, "y": np.arange(4) * 5.0, "z": np.arange(5) * 8.0 - 8}
    dose, units = np.zeros((4, 6, 5)), np.zeros((4, 6, 5))
    dose[0, 0, 4], units[2:, 4:, :2] = 1, 1000
    wish = {"className": "matRad_SquaredDeviation", "parameters": 60, "penalty": 1}
    rows = [[0, "PTV", "TARGET", cell([np.flatnonzero(dose.ravel("F")) + 1]), {}, cell([wish])]]
    rows.append([1, "Body", "OAR", cell([np.arange(1, 121)]), {}, cell()])
    matrix = sp.csc_array(dose.reshape(-1, 1, order="F"))
    variables = {
        "dij": {"physicalDose": cell([matrix]), "doseGrid": grid, "ctGrid": grid},
        "cst": cell(*rows),
        "pln": {"numOfFractions": 30, "bioModel": "LEM"},
        "ct": {"cubeHU": cell([units])},
    }
    import_case(save_v5(tmp_path / "case.mat", variables), tmp_path / "case")
    page = visit(result_at(ss.load(tmp_path / "case"), [2]))
    assert "biological model (LEM)" in page.inner_text(".warning")
    assert "course of 30 fractions" in page.inner_text(".verdict")
    sliders = [" ".join(text.split()) for text in page.locator(".slider").all_inner_texts()]
    assert sliders == ["Axial slice z = 24 mm", "Coronal slice y = 0 mm", "Sagittal slice x = 0 mm"]
    canvases = page.locator("canvas[data-layer]").all()
    for canvas, (wide, high) in zip(canvases, [(60, 20), (60, 40), (20, 40)], strict=True):
        box = canvas.bounding_box()
        assert box["width"] / box["height"] == pytest.approx(wide / high, rel=0.01)
        red, green, _ = colour_at(canvas, 0.06, 0.06)
        assert red > 2 * green
    box = (coronal := canvases[1]).bounding_box()
    coronal.click(position={"x": 0.9 * box["width"], "y": 0.9 * box["height"]})
    assert "(x = 50 mm, y = 0 mm, z = -8 mm), in Body: 0" in page.inner_text(".readout")
    assert min(colour_at(canvases[0], 0.85, 0.8)) > 240
    page.get_by_label("CT", exact=True).uncheck()
    assert max(colour_at(canvases[0], 0.85, 0.8)) < 40


def test_names_stay_text(visit, awkward):
    page = visit({AWKWARD_NAMES[1]: awkward}, title=AWKWARD_NAMES[0])
    assert page.evaluate("window.injected") is None
    assert page.inner_text("h1") == AWKWARD_NAMES[0]
    assert page.locator("label:has(.outline)").all_inner_texts() == AWKWARD_NAMES
    assert set(page.locator("svg text").all_text_contents()) >= set(AWKWARD_NAMES[2:])


def test_without_scripts_a_still_picture_stands_in(visit):
    page = visit(result_with(np.eye(3)), scripts=False)
    assert page.get_by_alt_text("y, on a grid of").is_visible()
    assert not page.locator(".viewer").is_visible()


def test_the_slider_of_a_front_moves_the_mark_the_histograms_and_the_dose(visit):
    name = AWKWARD_NAMES[1]
    blocks = ss.Block("organ", "y", np.arange(6)), ss.Block("target", "y", np.arange(6, 12))
    aims = [ss.Mean(on=blocks[0], name=name), ss.SquaredDeviation(60, on=blocks[1], name="miss")]
    doses = [np.repeat([organ, 30 + organ], 6).reshape(2, 6) for organ in (10.0, 20.0, 30.0)]
    plans = [result_with(dose, [], aims, y_unit="Gy") for dose in doses]
    page = visit(plans, write=write_front_report, between=[name, "miss"])
    seen = set()
    for plan in (2, 0, 1):
        page.locator("#plan").fill(str(plan))
        assert page.locator('[id^="plan-"]:visible').get_attribute("id") == f"plan-{plan}"
        drawn = page.locator("[data-plan] > svg:visible")
        assert drawn.get_attribute("aria-label").endswith(f"plan {plan + 1}")
        assert f"{name} {10 * (plan + 1)} " in page.locator(".chooser p:visible").text_content()
        assert page.locator(".readout").text_content().endswith(f": {40 + 10 * plan:.1f}")
        seen.add(pixels(page))
    assert len(seen) == 3
    page.locator("input.curve").first.uncheck()
    assert page.locator('[id^="curve-0-"]:visible').count() == 0


def test_a_robust_protocol_has_its_answers_bands_and_maps(visit):
    page = visit(result := ss.solve(protocol()))
    row = page.locator("tr", has_text="V25Gy <= 30%").first
    passed, failed = result.criteria
    assert row.locator("td").all_inner_texts()[1:3] == ["30%", "pass"]
    assert f"30% in {passed.worst_scenario}" in row.inner_text()
    row = page.locator("tr", has_text="not enforced")
    assert f"{failed.value:.5g} Gy" in row.inner_text() and "FAIL" in row.inner_text()
    assert page.get_by_alt_text("Fluence maps").is_visible()
    bands = page.locator('[id^="curve-1-"]:has([style*="fill-opacity"], [style*="opacity: 0.22"])')
    assert bands.count() == 1 and bands.is_visible()
    page.locator("input.curve").nth(1).uncheck()
    assert not bands.is_visible()
