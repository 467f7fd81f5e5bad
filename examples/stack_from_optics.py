"""A confocal stack is restored from the microscope's numbers alone, with no bead.

The specimen is drawn, so that the result can be scored. For a file that states its optics,
``bigcp.deconvolve("stack.nd2", kernel=bigcp.Optics())`` is all that it takes.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from skimage.metrics import peak_signal_noise_ratio

import bigcp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a quick run on a small stack")
shape, count = ((12, 48, 48), 6) if parser.parse_args().small else ((32, 128, 128), 70)

optics = bigcp.Optics(na=1.2, wavelength_nm=520, confocal=True, voxel_nm=(150, 50, 50))

# Hollow vesicles, on the camera's offset of 100 counts.
rng, places = np.random.default_rng(0), np.moveaxis(np.indices(shape), 0, -1)
light = np.zeros(shape, np.float32)
for centre, radius in zip(rng.random((count, 3)) * shape, rng.uniform(3, 8, count), strict=True):
    distance = np.linalg.norm((places - centre) * (3, 1, 1), axis=-1)
    light += 400 * np.exp(-((distance - radius) ** 2))
truth = xr.DataArray(100 + light, dims=("z", "y", "x"))
photons = rng.poisson((bigcp.blur(truth, optics).values - 100).clip(0))
stack = truth.copy(data=np.rint(rng.normal(100 + photons, 2)).astype(np.uint16))

result = bigcp.deconvolve(stack, kernel=optics)
print(result)

stacks = {"recorded": stack, "restored": result.restored, "truth": truth}
figure, panels = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for panel, (name, volume) in zip(panels, stacks.items(), strict=True):
    if volume is not truth:
        psnr = peak_signal_noise_ratio(truth.values, volume.values.astype("f4"), data_range=400)
        print(f"{name}: PSNR {psnr:.1f} dB")
    panel.imshow(volume[len(volume) // 2], cmap="magma", vmin=100, vmax=500)
    panel.set(title=name, xticks=[], yticks=[])
figure.savefig("stack_from_optics.png")
print("wrote stack_from_optics.png")
