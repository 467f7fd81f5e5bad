import av
import numpy as np
import pytest
import xarray as xr
from skimage import data

from bigcp import io
from bigcp.errors import InputError
from bigcp.io.encoder import Encoder

PHOTO = data.astronaut()[::4, ::4]
PAN = xr.DataArray([PHOTO[n : n + 64, :64] for n in range(6)], dims=("time", "y", "x", "channel"))


@pytest.mark.parametrize(
    ("codec", "suffix"), [("h264", "mkv"), ("hevc", "mov"), ("av1", "mp4"), ("vp9", "mp4")]
)
def test_a_codec_is_used_and_a_higher_crf_is_smaller_and_worse(tmp_path, codec, suffix):
    sizes, errors = [], []
    for crf in (8, 45):
        path = tmp_path / f"{crf}.{suffix}"
        io.save_volume(Encoder(codec, crf).applied(PAN), path)
        with av.open(str(path)) as container:
            assert container.streams.video[0].codec_context.codec.canonical_name == codec
            frames = [frame.to_ndarray(format="rgb24") for frame in container.decode()]
        sizes.append(path.stat().st_size)
        errors.append(np.abs(np.array(frames, float) - PAN.values).mean())
    assert sizes[1] < sizes[0] and errors[0] < min(errors[1], 5)


@pytest.mark.parametrize(
    ("encoder", "name", "words"),
    [
        (Encoder("h264"), "a.tif", "is no video"),
        (Encoder(crf=0), "a.zarr", "is no video"),
        (Encoder("h264"), "a.WEBM", "pass vp9 or av1, or write .mp4"),
        (Encoder(crf=18), "a.mkv", "lossless; leave it out, or pass --codec h264"),
        (Encoder(crf=52), "a.mp4", "pass 0, the best, to 51"),
        (Encoder("av1", 0), "a.mp4", "pass 1, the best, to 63"),
    ],
)
def test_what_cannot_be_encoded_is_refused(encoder, name, words):
    with pytest.raises(InputError, match=words):
        encoder.check(name)
