"""A cube as it was recorded: its noise differs by band, and the noisiest bands gain most."""

import argparse

import matplotlib.pyplot as plt
import samples

import bigcp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a quick run on a crop")
side = 48 if parser.parse_args().small else 145

cube = samples.middle(samples.cube(), (200, side, side))  # or bigcp.open_volume("cube.hdr")
result = bigcp.deconvolve(cube)
print(result)

noise = result.sensor["noise"]
noisiest = (noise / cube.std(["y", "x"])).argsort().values[-3:]
figure, panels = plt.subplots(2, 4, figsize=(12, 6), layout="constrained")
for column, band in zip(panels.T, noisiest, strict=False):
    planes = {"recorded": cube[band], "restored": result.restored[band]}
    low, high = planes["restored"].quantile([0.002, 0.998])
    for panel, (name, plane) in zip(column, planes.items(), strict=True):
        panel.imshow(plane, cmap="gray", vmin=low, vmax=high)
        panel.set(title=f"{float(plane.band):.0f} nm, {name}", xticks=[], yticks=[])
        print(f"{panel.get_title()}: step between neighbours {float(plane.diff('x').std()):.1f}")
noise.plot(ax=panels[0, 3], yscale="log")
panels[0, 3].set(ylabel="noise")
panels[1, 3].plot(cube.band, cube[:, 0, 0] - result.restored[:, 0, 0])
panels[1, 3].set(xlabel="band [nm]", ylabel="taken off one pixel")
figure.savefig("raw_cube.png")
print("wrote raw_cube.png")
