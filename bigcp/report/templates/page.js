"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const shape = data.indices.map((axis) => axis.length);
const strides = [shape[1] * shape[2], shape[2], 1];
const slices = shape.map((length) => length >> 1);
const volumes = data.channels.map((channel) =>
  Object.fromEntries(Object.entries(channel).map(([name, text]) => [name, bytes(text)])));

// Level 0 is a missing sample, and 1 to 255 run from the lowest value shown to the highest.
const MISSING = [110, 110, 40];
const grey = (level) => ((level - 1) * 255) / 254;
const towards = (colour, share) => colour.map((part) => 247 + (part - 247) * share);
const BLUE_TO_RED = Array.from({ length: 256 }, (_, level) =>
  towards(level < 128 ? [20, 80, 160] : [170, 20, 40], Math.abs(level - 128) / 127));

function bytes(base64) {
  const text = atob(base64);
  const values = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) values[i] = text.charCodeAt(i);
  return values;
}

// What is chosen. A view may have planes of its own, as false colour has.
function chosen() {
  const view = data.views[byId("view").value];
  const plane = view.planes ? 0 : Number(byId("plane").value);
  const starts = view.layers.map((_, n) => (view.planes ? view.planes[n] : slices[plane]) * strides[plane]);
  return { view, plane, starts };
}

// Paint a slice across `plane`. `colourAt` is given an offset within it, and how far right that is.
function paint(canvas, plane, colourAt) {
  const [down, across] = [0, 1, 2].filter((axis) => axis !== plane);
  const image = new ImageData(shape[across], shape[down]);
  image.data.fill(255);
  for (let y = 0; y < image.height; y++) {
    for (let x = 0; x < image.width; x++) {
      const colour = colourAt(x * strides[across] + y * strides[down], (x + 0.5) / image.width);
      image.data.set(colour, 4 * (y * image.width + x));
    }
  }
  [canvas.width, canvas.height] = [image.width, image.height];
  canvas.getContext("2d").putImageData(image, 0, 0);
  const ratio = (image.width * data.aspect[across]) / (image.height * data.aspect[down]);
  canvas.closest("section").style.setProperty("--ratio", Math.min(Math.max(ratio, 1 / 3), 8));
}

function showWipe() {
  const { view, plane, starts } = chosen();
  const wipe = byId("wipe").value / 100;
  const layers = [0, 1, 2].map((n) => n % starts.length);
  paint(byId("picture"), plane, (at, right) => {
    const side = right < wipe ? "observed" : "restored";
    const levels = layers.map((n) => volumes[view.layers[n]][side][starts[n] + at]);
    return levels.includes(0) ? MISSING : levels.map(grey);
  });
  byId("line").style.left = `${100 * wipe}%`;
}

// Of three layers, that of the green one.
function showResidual() {
  const { view, plane, starts } = chosen();
  const [residual, start] = [volumes[view.channel].residual, starts[starts.length >> 1]];
  paint(byId("residual"), plane, (at) => (residual[start + at] ? BLUE_TO_RED[residual[start + at]] : MISSING));
  const band = view.planes ? `${data.axes[0]} ${data.indices[0][view.planes[starts.length >> 1]]}` : "";
  byId("residual-of").textContent = [data.names[view.channel], band].filter(Boolean).join(", ");
}

function showRing() {
  const { view, plane } = chosen();
  const pixel = data.pixels[view.channel];
  byId("ring").hidden = !pixel || plane !== 0;
  if (!pixel) return;
  byId("ring").style.top = `${(100 * (pixel[0] + 0.5)) / shape[1]}%`;
  byId("ring").style.left = `${(100 * (pixel[1] + 0.5)) / shape[2]}%`;
}

function show() {
  const { view, plane } = chosen();
  byId("slice").max = shape[plane] - 1;
  byId("slice").value = slices[plane];
  byId("position").textContent = `${data.axes[plane]} ${data.indices[plane][slices[plane]]}`;
  byId("bar").style.width = `${100 * data.bars[plane].share}%`;
  byId("bar").firstChild.textContent = data.bars[plane].text;
  byId("caption").textContent = view.caption;
  for (const part of document.querySelectorAll(".slicing")) part.hidden = shape[0] === 1 || Boolean(view.planes);
  for (const part of document.querySelectorAll("[data-channel]")) part.hidden = Number(part.dataset.channel) !== view.channel;
  showResidual();
  showRing();
  showWipe();
}

function drag(event) {
  if (!(event.buttons & 1)) return;
  const frame = byId("comparison").getBoundingClientRect();
  byId("wipe").value = (100 * (event.clientX - frame.left)) / frame.width;
  showWipe();
}

byId("view").addEventListener("change", show);
byId("plane").addEventListener("change", show);
byId("wipe").addEventListener("input", showWipe);
byId("slice").addEventListener("input", (event) => {
  slices[byId("plane").value] = Number(event.target.value);
  show();
});
byId("comparison").addEventListener("pointerdown", drag);
byId("comparison").addEventListener("pointermove", drag);
show();
