"""The page in real Chromium."""

import os
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from bigcp.methods.sensor.summary import Summary

NAMES = ("chromium", "chromium-browser", "google-chrome")
PIXELS = """id => {
    const canvas = document.getElementById(id);
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const image = copy.getImageData(0, 0, canvas.width, canvas.height);
    return [canvas.height, canvas.width, image.data.join(" ")];  // a list is slow to send
}"""


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, NAMES)), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture(scope="module")
def page(browser):
    return browser.new_page()


@pytest.fixture
def show(page, tmp_path):
    """Open a result's report; afterwards, it must have asked for nothing and logged nothing."""
    events, path = [], tmp_path / "report.html"
    listeners = {
        "console": lambda message: events.append(message.text),
        "pageerror": lambda error: events.append(str(error)),
        "request": lambda request: events.append(request.url),
    }
    for name, listener in listeners.items():
        page.on(name, listener)

    def opened(result):
        result.report(path)
        page.goto(path.as_uri())
        return page

    yield opened
    for name, listener in listeners.items():
        page.remove_listener(name, listener)
    assert [event for event in events if not event.startswith("data:")] == [path.as_uri()]


def picture(page, name="picture"):
    height, width, values = page.evaluate(PIXELS, name)
    return np.reshape(np.array(values.split(), int), (height, width, 4))[..., :3]


def charts(page):
    return page.evaluate("[...document.images].filter(i => i.naturalWidth).map(i => i.alt)")


def assert_shows(page, values, layer=0):
    assert np.corrcoef(picture(page)[..., layer].ravel(), np.ravel(values))[0, 1] > 0.999


def test_the_controls_move_the_picture(show, made_up):
    result = made_up(channels=2)
    observed, restored = result._observed.values, result.restored.values
    page = show(result)
    assert_shows(page, np.hstack([observed[0, 6, :, :24], restored[0, 6, :, 24:]]))
    page.fill("#wipe", "100")
    assert_shows(page, observed[0, 6])
    page.fill("#wipe", "0")
    before = picture(page, "residual")
    page.fill("#slice", "2")
    assert_shows(page, restored[0, 2])
    assert page.inner_text("#position") == "time 2"
    assert (picture(page, "residual") != before).any()
    page.select_option("#plane", label="time × x")
    page.fill("#slice", "31")
    assert_shows(page, restored[0, :, 31])
    page.select_option("#plane", label="time × y")
    page.select_option("#view", "1")
    assert_shows(page, restored[1, :, :, 24])
    frame = page.locator("#comparison")
    frame.click(position={"x": frame.bounding_box()["width"] / 4, "y": 10})
    assert float(page.input_value("#wipe")) == pytest.approx(25, abs=1)


def test_a_colour_video_is_in_its_own_colours(show, made_up):
    result = made_up(channels=3)
    for volume in (result._observed, result.restored):
        volume.coords["channel"] = ["Blue", "Green", "Red"]
        volume[0] *= 0.3
    page = show(result)
    page.fill("#wipe", "0")
    rgb = np.moveaxis(result.restored.values[::-1, 6], 0, -1)
    assert np.corrcoef(picture(page).ravel(), rgb.ravel())[0, 1] > 0.999
    page.select_option("#view", label="Blue")
    assert_shows(page, result.restored[0, 6])
    assert np.ptp(picture(page), axis=-1).max() == 0


def test_a_cube_has_false_colour_its_noise_by_band_and_a_spectrum(show, made_up):
    noise = [0.01] * 5 + [0.2] + [0.01] * 6
    sensor = {"noise": noise, "stripes": [0.0] * 11 + [0.03], "mended": True}
    learnt = {"sensor": sensor, "notes": Summary(**sensor).notes()}
    result = made_up(dims=("band", "y", "x"), learnt=learnt)
    for volume in (result._observed, result.restored):
        volume.coords["wavelength"] = ("band", 900.0 - 40 * np.arange(12), {"units": "<nm>"})
        volume[6] /= 100
    page = show(result)
    page.fill("#wipe", "0")
    named = re.findall(r"band (\d+) \((\d+) <nm>", page.inner_text("#caption"))
    (red, green, blue), wavelengths = np.array(named, int).T
    assert wavelengths.tolist() == [900 - 40 * band for band in (red, green, blue)]
    assert red < 4 <= green < 8 <= blue
    for layer, band in enumerate((red, green, blue)):
        assert_shows(page, result.restored[band], layer)
    assert page.is_hidden("#slice") and page.is_visible("#ring")
    assert {"The noise of each band", "One pixel's spectrum"} <= set(charts(page))
    assert "Stripes of up to 0.03 rms were removed." in page.inner_text("#sensor-0")
    assert page.locator("#notes").count() == 0
    page.select_option("#view", label="one band")
    assert page.inner_text("#position") == "band 6"
    assert picture(page).max() > 200  # though it is dim
    page.select_option("#view", label="the noisiest band")
    assert_shows(page, result.restored[6])


def test_text_from_a_file_stays_text(show, made_up):
    name = '</script><b id="made">$\\oops{$ & {{ 7*7 }}'
    result = made_up(
        dims=(name, "y", "x"), notes=["Blur along {0}."], input="/a/<i>.tif", output="/b"
    )
    page = show(result)
    assert page.locator("#made, h1 i").count() == 0
    assert page.inner_text("h1") == "<i>.tif"
    assert f"Blur along {name}." in page.inner_text("#notes")
    assert page.inner_text("#position") == f"{name} 6"
    assert f"along {name}" in page.inner_text("#verdict")


def test_missing_samples_have_their_own_colour(show, made_up):
    result = made_up()
    result._observed[:, :5] = result.restored[:, :5] = np.nan
    shown = picture(show(result))
    coloured = shown[..., 0] != shown[..., 2]
    assert coloured[:5].all()
    assert not coloured[5:].any()


def test_everything_is_there_and_fits(show, made_up):
    page = show(made_up(input="/" + "long" * 40, output="/out.zarr"))
    for width in (360, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert [name.split(" (")[0] for name in charts(page)] == [
        *(f"The MTF along {dim}" for dim in ("time", "y", "x")),
        *("The kernel in the plane", "The kernel from the side", "Its profiles", "The power"),
    ]
    assert page.inner_text("h1 + p").startswith("A blur was found and removed (FWHM ")
    length, unit = page.inner_text("#bar").split()
    bar, picture = (page.locator(name).bounding_box()["width"] for name in ("#bar", "#picture"))
    columns = page.evaluate("document.getElementById('picture').width")
    assert unit == "samples" and columns * bar / picture == pytest.approx(float(length), rel=0.02)
    assert "Sanogo and S. Kindermann" in page.inner_text("body")
    assert page.inner_text("#command").startswith("bigcp deconvolve /long")
