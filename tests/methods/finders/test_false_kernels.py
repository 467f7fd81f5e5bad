"""A codec's errors and a scene's own softness are not taken for a disc, a lag or a halo."""

import io

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import bigcp


def blurred(sharp, deviation):
    return sharp.copy(data=ndimage.gaussian_filter(sharp.values, (0, deviation, deviation)))


def through_h264(frames, quality):
    av = pytest.importorskip("av")
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as video:
        stream = video.add_stream("libx264", 25, {"crf": str(quality), "threads": "1"})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "gray"
        for frame in np.round(255 * frames.values).astype(np.uint8):
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        video.mux(stream.encode())
    file.seek(0)
    with av.open(file) as video:
        planes = [frame.to_ndarray(format="gray") for frame in video.decode(video=0)]
    return frames.copy(data=np.array(planes) / 255)


@pytest.mark.parametrize("name", ["astronaut", "camera"], ids=["disc", "lag"])
def test_a_gaussian_under_a_codec_is_no_other_shape(scenes, name):
    sharp = scenes.pan(name)
    observed = through_h264(blurred(sharp, 2), 23)
    result = bigcp.deconvolve(observed)
    assert result.kernel.rank == 1
    assert scenes.gain(result.restored, observed, sharp) > 0.5


def test_soft_fur_is_no_halo(scenes):
    sharp = xr.DataArray(data.chelsea()[None, ..., 1] / 255, dims=("time", "y", "x"))
    bell = scenes.bell(1.5) / scenes.bell(1.5).sum()
    observed = scenes.through(sharp, np.outer(bell, bell), 0.008)
    assert bigcp.estimate_kernel(observed, varies=()).rank == 1
