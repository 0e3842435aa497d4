"""The report, in a browser."""

import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy.spatial import ConvexHull

import voxelzoo as vz
from voxelzoo.files.spaces import Space
from voxelzoo.models import TFA, Parcellation
from voxelzoo.reports import explorer
from voxelzoo.reports.palette import label_table
from voxelzoo.results.components import ComponentMaps, Components

BROWSER = os.environ.get("VOXELZOO_BROWSER") or shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"),
]
MARKUP = "</script><b>"
MASK = nib.Nifti1Image(np.ones((8, 7, 6), np.uint8), np.diag([3.0, 3, 3, 1]))

pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def browser():
    if BROWSER is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER, args=FLAGS)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a fit's report, and afterwards checks that it logged no error and asked for nothing."""
    page, troubles, path = browser.new_page(), [], tmp_path / "report.html"
    page.set_default_timeout(120_000)
    page.on("console", lambda message: message.type == "error" and troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on(
        "request",
        lambda own: own.url.startswith(("data:", "blob:", path.as_uri())) or troubles.append(own.url),
    )

    def open_report(fit):
        fit.report(path)
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert troubles == []


def picture(page, title, number, canvas="slices"):
    page.wait_for_selector("#explorer-note[data-shown]", state="attached")
    page.select_option("#explorer-subject", label=title)
    page.select_option("#explorer-component", index=number)
    page.wait_for_selector(f"#explorer-note[data-shown='{title}/{number}']", state="attached")
    return page.locator(f"#explorer-{canvas}").screenshot()


def parcels(locations):
    maps = vz.simulate(Parcellation(3), subjects=2, locations=locations, conditions=3, partitions=1)[0]
    return vz.fit(Parcellation(3), vz.Maps(maps.values, condition=[MARKUP, "b", "c"], space=maps.spaces[0]))


def test_choosing_a_subject_or_a_parcel_changes_the_view(opened):
    page = opened(fit := parcels(MASK))
    choices = [("group", 0), ("sub-01", 0), ("sub-02", 0), ("sub-02", 1), ("sub-02", 2)]
    assert len({picture(page, *choice) for choice in choices}) == len(choices)
    widths = [float(bar.get_attribute("width")) for bar in page.locator("#explorer-profile rect").all()]
    profile = abs(fit.posterior["profile"].sel(parcel=2))
    np.testing.assert_allclose(widths / np.max(widths), profile / profile.max(), atol=0.01)
    assert MARKUP in page.locator("#explorer-profile").text_content()
    assert page.locator("b").count() == 0


def test_a_surface_turns(opened):
    points = np.random.default_rng(0).normal(size=(60, 3)).astype(np.float32)
    points *= 50 / np.linalg.norm(points, axis=1, keepdims=True)
    faces = ConvexHull(points).simplices
    faces = np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1])  # all face outwards
    arrays = [nib.gifti.GiftiDataArray(points, "pointset"), nib.gifti.GiftiDataArray(faces, "triangle")]
    page = opened(parcels(Space.of_mesh(nib.GiftiImage(darrays=arrays))))
    whole, one = (picture(page, "sub-01", number, "surface") for number in (0, 1))
    canvas = page.locator("#explorer-surface")
    box = canvas.bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 200)
    page.mouse.down()
    page.mouse.move(box["x"] + 330, box["y"] + 240, steps=4)
    page.mouse.up()
    assert whole != one != canvas.screenshot()


def test_a_source_comes_with_its_weights(opened):
    page = opened(vz.fit(TFA(2), vz.simulate(TFA(2), subjects=2, images=12, locations=MASK)[0]))
    assert picture(page, "template", 1) != picture(page, "sub-02", 2)
    assert len(page.locator("#explorer-profile polyline").get_attribute("points").split()) == 12


def test_many_subjects_share_the_room(monkeypatch):
    monkeypatch.setattr(explorer, "BUDGET", 400_000)
    space, random = Space.of_mask(MASK), np.random.default_rng(0)
    maps = {str(j): lambda: ComponentMaps(space, random.dirichlet(np.ones(30), 336)) for j in range(200)}
    views = explorer.packed(Components("parcel", "probability", label_table("parcel", 30), maps))["views"]
    assert len(views) == 200
    assert "maps" in views[0]
    assert "maps" not in views[1]
    assert len(str(views)) < 420_000
