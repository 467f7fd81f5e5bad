"""A codec's errors count as noise under a kernel, and plain rounding does not."""

import numpy as np
import pytest

import bigcp
from fitting import noises


def restored(scenes, observed, deviation):
    kernel = scenes.kernel(observed, [[1], scenes.bell(deviation), scenes.bell(deviation)])
    return bigcp.deconvolve(observed, kernel=kernel)


def blurred(scenes, sharp, deviation, noise):
    taps = np.outer(*[scenes.bell(deviation)] * 2)
    return scenes.through(sharp, taps / taps.sum(), noise)


@pytest.mark.parametrize(("encoder", "quality"), [("libx264", 25), ("mpeg4", 5)])
def test_a_mild_kernel_that_is_given_does_not_sharpen_the_errors(scenes, encoder, quality):
    sharp = scenes.pan(frames=12, side=128)
    clean = blurred(scenes, sharp, 0.8, 0.004)
    observed = clean.copy(data=noises.through_codec(clean.values, quality, encoder))
    result = restored(scenes, observed, 0.8)
    assert result.sensor.kind == "codec"
    assert scenes.gain(result.restored, observed, sharp) > 1


def test_rounding_alone_is_not_taken_for_a_codec(scenes):
    sharp = scenes.pan(frames=12, side=128)
    observed = (255 * blurred(scenes, sharp, 0.8, 0.002)).round() / 255
    result = restored(scenes, observed, 0.8)
    assert result.sensor.kind != "codec"
    assert scenes.gain(result.restored, observed, sharp) > 6
