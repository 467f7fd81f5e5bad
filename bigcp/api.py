"""The public functions. They use the active Dask client if there is one, else local threads."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr
from numpy.typing import DTypeLike

from bigcp import io
from bigcp.bars.choice import shown
from bigcp.errors import InputError
from bigcp.io.dataset.stack import unstacked
from bigcp.jobs import deconvolution, guards, noise_and_blur
from bigcp.jobs.faults import explained
from bigcp.jobs.origins import origins
from bigcp.jobs.output import Output
from bigcp.jobs.request import Levels, Request, Support, Varies
from bigcp.jobs.volumes import as_volume, open_path
from bigcp.kernel import CPKernel
from bigcp.location import Location, PathLike, StorageOptions
from bigcp.methods.alternating.knobs import Alternating
from bigcp.result import Result


def deconvolve(
    volume: Any,
    *,
    kernel: Any = None,
    support: Support = None,
    rank: int | None = None,
    method: str | Alternating = "auto",
    causal_len: int | None = None,
    noise: Levels = None,
    alpha: Levels = None,
    keep_defects: bool = False,
    varies: Varies = None,
    shutter: float | None = None,
    like: Result | PathLike | None = None,
    smoothing: float = 1.0,
    dark_level: Levels = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    dtype: DTypeLike | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Result:
    """Find the blur of a volume, and remove it with the noise.

    Parameters
    ----------
    volume
        A DataArray, a NumPy or Dask array, a Dataset, or a path or URL. Of several variables, the
        measured ones on one grid are restored together and the rest pass through, in a Dataset.
    kernel
        The blur, if it is known: see `restore`.
    support
        The kernel's length in samples, odd and at most 255: one number, one for each deconvolved
        dimension, or a mapping such as ``{"z": 5}``. By default it starts at 11 in y and x and 7
        elsewhere, and grows if the blur fills it.
    rank
        The most separable terms that the kernel may have, 1 to 16; 1 keeps it separable. By default
        it has as many as the blur needs. The paper's method uses just this many, by default 1.
    method
        ``"auto"`` needs no tuning. ``"alternating"``, or an `Alternating`, is the paper's method.
    causal_len
        The number of frames over which the blur trails; 0 lets it reach into the future too.
        By default a time dimension is causal, and no other is.
    noise, alpha
        The noise's standard deviation and the weight of the total variation, in the data's units:
        one number, or a list of one for each channel. By default they are estimated. A ``noise``
        that is given is taken to be white, and the same in every band.
    keep_defects
        Leave spikes, stripes, dead elements and saturation in the result as they were recorded.
        They are still left out of the fit.
    varies
        The dimensions along which the blur changes, such as ``"band"`` or ``("y", "x")``; ``()``
        for one kernel. By default the data decide. With an array as ``kernel``, it says that the
        array is a stack of PSFs for evenly spread bands, frames or depths.
    shutter
        For a video: the share of the frame period that was exposed, from 0, for no motion blur, to
        1. By default it is found, unless ``kernel``, ``varies`` or a support in the plane is given.
    like
        An earlier result, or its path. Its kernel, noise, dark level, weight and iterations are
        applied as they are, so that the two results can be compared.
    smoothing
        Multiplies the weight: below 1 the result is crisper and grainier, above 1 softer.
    dark_level
        The camera's offset, below which there is no light: one number, or one for each channel.
        By default it is estimated. It matters only where the data are photon counts.
    out
        A path or URL, whose suffix names the format. The result is written there block by block,
        and the same call continues a run that was stopped. An OME-Zarr plate that is written to
        zarr stays a plate, and the result describes its first field.
    overwrite
        Replace an earlier output of this function at ``out``. Nothing else is ever replaced.
    dtype
        The type stored at ``out``: floats by default, ``"same"`` for the input's, or a NumPy type.
    storage_options
        Passed to the fsspec file system of each URL.
    progress
        Whether to show a bar; by default only in a terminal or a notebook.

    Returns
    -------
    Result
        Its ``restored`` is read from ``out`` if that is given. Otherwise it is in memory if the
        volume is, and lazy if the volume is lazy.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> sharp = np.square(np.mgrid[-4:4, -24:24, -24:24]).sum(axis=0) < 15**2
    >>> noisy = sharp + np.random.default_rng(0).normal(0, 0.05, sharp.shape)
    >>> result = bigcp.deconvolve(noisy)
    >>> bool(np.std(result.restored - sharp) < np.std(noisy - sharp))
    True
    """
    if out is None and (overwrite or dtype is not None):
        raise InputError("overwrite and dtype describe the output; pass out= too")
    request = Request(
        *(kernel, support, rank, method, causal_len, noise, alpha),
        *(keep_defects, storage_options, varies, shutter, like, smoothing, dark_level),
    )
    output = None if out is None else Output(out, overwrite, dtype, storage_options)
    with shown(progress):
        return deconvolution.deconvolve(volume, request, output)


def estimate_kernel(
    volume: Any,
    *,
    support: Support = None,
    rank: int | None = None,
    method: str | Alternating = "auto",
    causal_len: int | None = None,
    noise: Levels = None,
    alpha: Levels = None,
    varies: Varies = None,
) -> CPKernel:
    """Find the blur without restoring the volume. The options are those of `deconvolve`.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> volume = np.random.default_rng(0).random((8, 32, 32))
    >>> round(float(bigcp.estimate_kernel(volume).to_xarray().sum()), 6)
    1.0
    """
    request = Request(None, support, rank, method, causal_len, noise, alpha, varies=varies)
    return deconvolution.lazily(as_volume(volume), request).kernel


def estimate_noise(volume: Any) -> float | xr.DataArray:
    """The noise's standard deviation in the data's units; with channels, one for each.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> round(bigcp.estimate_noise(np.random.default_rng(0).normal(100, 3, (8, 64, 64))))
    3
    """
    return noise_and_blur.noise(as_volume(volume))


def restore(volume: Any, kernel: Any, *, alpha: Levels = None, noise: Levels = None) -> Any:
    """Remove a known blur. The weight is chosen now, and the result is lazy.

    Parameters
    ----------
    volume
        As for `deconvolve`.
    kernel
        A `CPKernel` or a DataArray with integer lags as coordinates, used as it is; or a measured
        PSF, which loses its background and is normalised and centred; or an earlier `Result`; or
        the path of any of them; or a list of these, one for each channel; or a `Gaussian`; or the
        `Optics` of a microscope.
    alpha, noise
        As for `deconvolve`.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> sharp = np.kron(np.random.default_rng(0).random((2, 4, 4)), np.ones((4, 8, 8)))
    >>> psf = np.ones((1, 3, 3))
    >>> blurred = bigcp.blur(sharp, psf).compute()
    >>> restored = bigcp.restore(blurred, psf, alpha=0.001).compute()
    >>> bool(np.std(restored - sharp) < np.std(blurred - sharp) / 2)
    True
    """
    request = Request.known(kernel, noise=noise, alpha=alpha)
    return deconvolution.lazily(as_volume(volume), request).restored


def blur(volume: Any, kernel: Any) -> Any:
    """Convolve with a kernel, lazily. The edges are mirrored, so the shape stays.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> point = np.zeros((1, 3, 5))
    >>> point[0, 1, 2] = 3
    >>> bigcp.blur(point, np.ones((1, 1, 3))).values[0, 1].round(3).tolist()
    [0.0, 1.0, 1.0, 1.0, 0.0]
    """
    return unstacked(noise_and_blur.blurred(as_volume(volume), kernel))


def error_ratio(
    observed: Any, truth: Any, kernel: Any, true_kernel: Any, *, alpha: float | None = None
) -> float:
    """The squared error of restoring with ``kernel``, over that of restoring with the true one.

    1 means that the kernel serves as well as the true one. Both restorations use the same
    ``alpha``: by default the one that is chosen for the true kernel.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> truth = np.kron(np.random.default_rng(0).random((2, 4, 4)), np.ones((4, 8, 8)))
    >>> box, point = np.ones((1, 3, 3)), np.ones((1, 1, 1))
    >>> bigcp.error_ratio(bigcp.blur(truth, box), truth, point, box, alpha=0.001) > 2
    True
    """
    return noise_and_blur.error_ratio(
        as_volume(observed), as_volume(truth), kernel, true_kernel, alpha
    )


def open_volume(
    path: PathLike,
    *,
    variable: str | None = None,
    dims: str | Sequence[Hashable] | None = None,
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Open a file, a store or a folder of slices, without reading its values.

    Parameters
    ----------
    path
        A path or an fsspec URL. An output that is unfinished is refused.
    variable
        The array to open, where the file holds several.
    dims
        A name for each axis, in the file's order: ``("z", "y", "x")``, ``"z,y,x"`` or ``"zyx"``.
    storage_options
        Passed to the URL's fsspec file system.

    Returns
    -------
    xarray.DataArray
        Backed by Dask. Scale and offset are applied, and no-data values are NaN.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> bigcp.save_volume(np.zeros((2, 3, 4)), "memory://plain.zarr", overwrite=True)
    >>> bigcp.open_volume("memory://plain.zarr", dims="zyx").sizes
    Frozen({'z': 2, 'y': 3, 'x': 4})
    """
    return open_path(path, variable, dims, storage_options, together=False)


def save_volume(
    volume: Any,
    path: PathLike,
    *,
    dtype: DTypeLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a volume a few blocks at a time, with the labels that the format can hold.

    Whatever it cannot hold is named in a warning.

    Parameters
    ----------
    volume
        As for `deconvolve`. The files that it comes from are never written to.
    path
        A path or an fsspec URL, whose suffix names the format.
    dtype
        The stored type: by default the array's own, and with ``"same"`` that of the file it came
        from, with its scale, offset and no-data value. Integers are rounded and clipped.
    overwrite
        Replace an existing file or zarr store, once the new one is complete.
    storage_options
        Passed to the URL's fsspec file system.

    Examples
    --------
    >>> import numpy as np, bigcp
    >>> values = np.array([[-5.0, 0.6], [254.4, 300.0]])
    >>> bigcp.save_volume(values, "memory://bytes.zarr", dtype="uint8", overwrite=True)
    >>> bigcp.open_volume("memory://bytes.zarr").values.tolist()
    [[0, 1], [254, 255]]
    """
    volume = as_volume(volume, storage_options)
    with explained([Location.of(path, storage_options)]):
        guards.check_apart(io.output_files(path, storage_options), origins(volume))
        io.save_volume(
            volume, path, dtype=dtype, overwrite=overwrite, storage_options=storage_options
        )
