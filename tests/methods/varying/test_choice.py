import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from bigcp.chunked.source import Source
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.methods.varying import choice
from bigcp.methods.varying.probes import Probes


@pytest.mark.parametrize("refocused", [False, True])
def test_soft_places_in_a_long_video_do_not_pass_for_soft_frames(refocused):
    scene = data.gravel()[:256, :256].astype("f4")
    scene[:, 128:] = 3 * ndimage.gaussian_filter(scene, 2.5)[:, 128:] - 250
    first, last = (
        ndimage.gaussian_filter(scene, width) for width in (0.8, 3 if refocused else 0.8)
    )
    video = np.stack([first] * 200 + [last] * 200)
    video += np.random.default_rng(0).standard_normal(video.shape, "f4")
    found = survey(Source(video), Settings(roles=("time", "space", "space")))
    probes = Probes.of(found.sample, found.sensor).by_plane
    assert choice._differ(probes)
    assert choice._changes(probes, found) == refocused
