"""Another library's Richardson–Lucy from file to file, as its user would write it."""

import argparse
from pathlib import Path

import numpy as np
import scipy.fft

LIBRARIES = ("RedLionfish", "scikit-image")


def restored(
    library: str, observed: np.ndarray, psf: np.ndarray, dark: float, iterations: int
) -> np.ndarray:
    # The method needs positive data, and SciPy's FFT takes one core unless it is told.
    light = np.maximum(observed.astype("f4", copy=False) - np.float32(dark), 1e-6)
    psf = psf.astype("f4").reshape(-1, *psf.shape[-2:])
    # Mirrored margins, or the library would wrap around or see zeros there.
    margins = [(n // 2,) * 2 for n in psf.shape]
    light, inner = np.pad(light, margins, "symmetric"), [slice(m, -m or None) for m, _ in margins]
    with scipy.fft.set_workers(-1):
        if library == "RedLionfish":
            from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

            even = np.pad(psf, [(n % 2, 0) for n in psf.shape])  # it puts an odd one off centre
            sharp = doRLDeconvolutionFromNpArrays(light, even, niter=iterations, method="cpu")
        else:
            from skimage.restoration import richardson_lucy

            sharp = richardson_lucy(light, psf, num_iter=iterations, clip=False)
    if sharp is None:  # how RedLionfish fails
        raise RuntimeError(f"{library} gave no result")
    return sharp[*inner] + np.float32(dark)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=LIBRARIES)
    for name in ("input", "psf", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("dark", type=float)
    parser.add_argument("iterations", type=int)
    given = parser.parse_args()
    rest = np.load(given.psf), given.dark, given.iterations
    if given.input.suffix == ".tif":
        import tifffile

        sharp = restored(given.library, tifffile.imread(given.input), *rest)
        tifffile.imwrite(given.output, sharp, imagej=True, metadata={"axes": "ZYX"})
    else:
        import zarr

        stored = zarr.open_array(given.input)
        sharp = restored(given.library, stored[...], *rest)
        zarr.create_array(given.output, data=sharp, chunks=stored.chunks)


if __name__ == "__main__":
    main()
