"""A colour clip is blurred, and restored blind with no options."""

import argparse

import matplotlib.pyplot as plt
import samples
from skimage.metrics import peak_signal_noise_ratio

import bigcp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a quick run on fewer pixels")
frames, shrink = (4, 12) if parser.parse_args().small else (12, 3)

truth = samples.video(frames, shrink)
lens = bigcp.CPKernel([samples.bell(1.6, 11)] * 2, dims=("y", "x"))
observed = samples.degraded(truth, lens, noise=0.005)
result = bigcp.deconvolve(observed)
print(result)

clips = {"Blur and noise added": observed, "Restored blind": result.restored, "Original": truth}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.25), layout="constrained")
for panel, (title, clip) in zip(panels, clips.items(), strict=True):
    if clip is not truth:
        title += f": {peak_signal_noise_ratio(truth.values, clip.values, data_range=255):.1f} dB"
        print(title)
    panel.imshow(clip.isel(time=frames // 2).clip(0, 255) / 255)
    panel.set_title(title, fontsize=11)
    panel.set_axis_off()
figure.savefig("colour_video.png", dpi=100)
print("wrote colour_video.png")
