import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from bigcp.numerics.estimation.flow import Flow, inpainted

PHOTO = (data.astronaut().mean(axis=2)[::2, ::2] / 255).astype("f4")


def seen_from(x, y, photo=PHOTO):
    return ndimage.shift(photo, (y, x), order=3, mode="reflect")[50:170, 40:203]


def test_steps_are_found_to_a_fraction_of_a_pixel_both_ways():
    flow = Flow.of(np.stack([seen_from(0, 0), seen_from(9.3, -4.6), seen_from(9.8, -2.0)]))
    inner = np.s_[3:-3, 3:-3]
    for steps, true in [
        (flow.steps[0, 0], (9.3, -4.6)),
        (flow.steps[1, 2], (-0.5, -2.6)),
        (flow.ways(0, range(3))[2], (9.8, -2.0)),
    ]:
        assert np.abs(steps[inner] - true).mean() < 0.15


def test_a_cut_ends_a_shot_and_a_flash_does_not():
    other = (data.camera()[::2, ::2] / 255).astype("f4")
    flash = 1.3 * seen_from(2, 0) + 0.2
    frames = [
        seen_from(0, 0),
        flash,
        seen_from(4, 0),
        seen_from(0, 0, other),
        seen_from(1, 1, other),
    ]
    flow = Flow.of(np.stack(frames))
    assert (flow.shot(0, 9), flow.shot(4, 9), flow.shot(0, 1)) == (range(3), range(3, 5), range(2))


@pytest.mark.parametrize("shape", [(64, 64), (65, 2001), (2001, 67)])
def test_frames_of_any_shape_and_without_detail_stand_still(shape):
    assert np.abs(Flow.of(np.full((2, *shape), 0.3, "f4")).steps).max() < 1e-3


def test_holes_are_filled_without_an_edge():
    ramp = np.tile(np.linspace(0, 1, 75, dtype="f4"), (61, 1))
    holed = ramp.copy()
    holed[:15], holed[40, 40] = np.nan, np.nan
    whole = inpainted(holed)
    np.testing.assert_allclose(whole[14:], ramp[14:], atol=0.01)
    assert np.abs(np.diff(whole, axis=0)).max() < 0.05
