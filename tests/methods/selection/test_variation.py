import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from bigcp.chunked.source import Source
from bigcp.methods.finders.probes import Probes
from bigcp.methods.selection import variation
from bigcp.methods.settings import Settings
from bigcp.methods.survey import survey
from bigcp.numerics.operators.variation import Field
from bigcp.numerics.psf.cp import Taps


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
    assert variation._differ(probes)
    assert variation._changes(probes, found) == refocused


@pytest.mark.parametrize(("widths", "kept"), [((1.2, 1.2), True), ((1.2, 3), False)])
def test_a_changing_kernel_wins_a_tie_and_loses_if_it_is_wrong(scenes, widths, kept):
    def bell(width):
        return Taps.separable([[1.0], *[scenes.bell(width, 7)] * 2]).normalised()

    cube = scenes.through(scenes.cube()[:16], bell(1.2).dense()[0]).values
    settings = Settings(roles=("band", "space", "space"))
    field = Field.along_first(list(map(bell, widths)), np.array([0.0, 15.0]), cube.shape)
    found = survey(Source(cube), settings)
    assert found.components
    risks = variation._Risks(found, settings)
    assert (risks.against(field, bell(1.2)) is field) == kept
