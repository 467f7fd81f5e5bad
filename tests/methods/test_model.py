"""Every combination of the parts: its adjoint, seams, memory and stored form; and a new part."""

import json
import tracemalloc
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from bigcp.errors import InputError
from bigcp.methods import poisson, stored
from bigcp.methods.estimate import Estimate
from bigcp.methods.model import Model
from bigcp.methods.sensor.growth import Photons
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.operators import pca
from bigcp.numerics.operators.colour import LumaChroma
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.interlacing import Fields
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.operators.operator import Operator
from bigcp.numerics.operators.variation import Field, Frames
from bigcp.numerics.parts import Basis, Blur, Solution
from bigcp.numerics.priors.proximal import Proximal
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.psf.cp import Taps, mixture
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient
from bigcp.numerics.solvers.tiles import FramePiloted, Standing, Tiles

SIGMA = 0.01
SENSOR = Sensor(sigma=SIGMA, photons=Photons(gain=2e-4, base=1e-5, least=1e-5))


def bell(width, deep=0.0):
    across, along = (np.exp(-0.5 * (np.arange(-3, 4) / max(w, 0.01)) ** 2) for w in (width, deep))
    return Taps.separable([along[2:5], across, across]).normalised().trimmed()


def dense(width, deep=0.0):
    return mixture([bell(width * w, deep) for w in np.linspace(0.8, 1.2, 8)], np.full(8, 1 / 8))


def by_place(shape):
    knots = (np.zeros(1), np.array([0.0, shape[1] - 1]), np.zeros(1))
    return Field((bell(0.5), bell(1.1)), knots, np.eye(2)[None, :, None], shape)


def by_frame(shape):
    table = np.array([bell(0.5 + 0.2 * (n % 4)).dense()[0] for n in range(shape[0])])
    return Frames(table, shape, 3)


BLURS = {
    "separable": lambda shape: Uniform(bell(1.0)),
    "trail": lambda shape: Uniform(Taps.separable([[0.6, 0.3, 0.1], [1], [1]], (0, 0, 0))),
    "dense": lambda shape: Uniform(dense(0.9)),
    "by plane": lambda shape: Field.along_first([bell(0.5), bell(1.1)], [0, shape[0] - 1], shape),
    "by depth": lambda s: Field.along_first([dense(0.6, 0.6), dense(1, 0.8)], [0, s[0] - 1], s),
    "by place": by_place,
    "by frame": by_frame,
}
BASES = ["identity", "pca", "fields", "colour", "colour fields"]
SHUTTERS = [(), (0.5,)]
COMBINATIONS = [
    *product(BLURS, BASES, ["gaussian"]),
    *product(BLURS, ["identity", "fields"], ["poisson"]),
]


def recording(blur, shape, channels=1):
    """Patches that drift and fade, through the blur, with a hole and a caption."""
    rng, size = np.random.default_rng(0), np.add(shape, blur.envelope.shape) - 1
    patches = ndimage.gaussian_filter(rng.standard_normal((2, *size[1:])), (0, 3, 3)) > 0
    fading = np.cos(np.outer(np.arange(size[0]), [0.2, 0.13])) ** 2
    sharp = 0.1 + 0.4 * np.tensordot(fading, patches, 1)
    block = (
        blur.on((0, 0, 0), shape).forward(sharp)
        * np.linspace(1, 0.9, channels)[:, None, None, None]
    )
    block += rng.normal(0, SIGMA, block.shape)
    block[..., 3, 5:8, 5:8], block[..., 5, 12, 4:9] = np.nan, 1.5
    return block.astype("f4") if channels > 1 else block[0].astype("f4")


def assembled(blur_name, basis_name, fidelity, shape):
    blur = BLURS[blur_name](shape)
    block = recording(blur, shape, 3 if "colour" in basis_name else 1)
    basis = Fields(1) if "fields" in basis_name else Basis()
    if basis_name == "pca":
        basis = pca.Components.above_noise(pca.moments([pca.whole_spectra(block)]), 2 * SIGMA)
    if fidelity == "poisson":
        return replace(
            poisson.usual(blur, SENSOR, 0.0), basis=basis, solver=ScaledGradient(4)
        ), block
    model = Model.usual(blur, SENSOR, basis).for_the_volume(blur)
    halved = basis_name == "colour" and not blur.axes
    return replace(model, colour=LumaChroma(1.0, halved) if block.ndim == 4 else None), block


def check_the_adjoint(model, block):
    """Of the operator that the solver is given, which holds the basis too."""
    rng, checked = np.random.default_rng(1), []

    def instead_of_solving(operator, seen):
        x, y = (
            rng.standard_normal(shape, "f4") for shape in (operator.sharp_shape, operator.shape)
        )
        forward = operator.forward(x)
        checked.append(np.vdot(x, operator.adjoint(y)) - np.vdot(forward, y))
        return Solution(x, lambda: forward)

    seen = model.sensor.observation(block[0] if model.colour else block)
    model.basis.solve(instead_of_solving, model.blur, seen, (0, 0, 0))
    assert checked == [pytest.approx(0, abs=5e-3)]


def check_the_seam(model, block, whole, axis):
    """Cut at an odd place, so that the fields and the chroma's grid change their parity."""
    halo, length, along = model.halo[axis], block.shape[axis - 3], axis - 3
    cut = length // 2 + (length // 2 - halo + 1) % 2
    assert 0 < cut - halo < cut + halo < length
    first = model(block.take(range(cut + halo), along)).take(range(cut), along)
    corner = tuple((cut - halo) * (n == axis) for n in range(3))
    second = model(block.take(range(cut - halo, length), along), corner)
    joined = np.concatenate([first, second.take(range(halo, length - cut + halo), along)], along)
    assert np.nanmax(abs(joined - whole)) < 2e-3
    assert np.nanstd(joined - whole) < 2e-4


def within_its_memory(model, block):
    """The restored block. Run the model once before, or the compiler is measured too."""
    tracemalloc.start()
    try:
        restored, peak = model(block), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.5 < peak / model.peak_bytes(block.shape[-3:]) < 1
    return restored


def reopened(model):
    estimate = Estimate(model.blur.middle, SIGMA, 0.0, model=model)
    opened = Estimate.from_dict(json.loads(json.dumps(estimate.to_dict(), allow_nan=False)))
    return opened.with_blur(model.blur).model if estimate.frames else opened.model


@pytest.mark.parametrize(("blur", "basis", "fidelity"), COMBINATIONS)
def test_the_parts_combine(blur, basis, fidelity):
    model, block = assembled(blur, basis, fidelity, (12, 96, 36))
    whole = model(block)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(block))
    assert fidelity == "gaussian" or np.nanmin(whole) >= 0
    check_the_adjoint(model, block)
    check_the_seam(model, block, whole, axis=1)
    np.testing.assert_array_equal(within_its_memory(reopened(model), block), whole)
    if not model.job().whole_axes:
        model, block = assembled(blur, basis, fidelity, (56, 16, 16))
        check_the_seam(model, block, model(block), axis=0)


@pytest.mark.parametrize("basis", ["identity", "colour"])
@pytest.mark.parametrize("blur", ["separable", "dense"])
def test_standing_tiles_combine(blur, basis):
    model, block = assembled(blur, basis, "gaussian", (12, 192, 36))
    whole = (model := model.following(None))(block)
    assert isinstance(model.solver, Standing)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(block))
    check_the_seam(model, block, whole, axis=1)
    np.testing.assert_array_equal(within_its_memory(reopened(model), block), whole)
    block = assembled(blur, basis, "gaussian", (56, 16, 16))[1]
    check_the_seam(model, block, model(block), axis=0)


def followed(blur_name, basis_name, fidelity, shutters, shape):
    """The same along the flow of a scene that shakes."""
    model, block = assembled(blur_name, basis_name, fidelity, (shape[0], shape[1], shape[2] + 8))
    lefts = np.rint(4 + 4 * np.sin(np.arange(shape[0]))).astype(int)
    frames = [block[..., n, :, left : left + shape[2]] for n, left in enumerate(lefts)]
    motion = Motion(shape[1:], shutters, stated=True)
    return model.following(motion), np.stack(frames, axis=-3)


@pytest.mark.parametrize(
    ("blur", "basis", "fidelity", "shutters", "solver"),
    [
        *product(["separable", "box"], ["identity", "colour"], ["gaussian"], SHUTTERS, [Tiles]),
        *product(["trail", "by place"], ["identity", "colour"], ["gaussian"], [(0.5,)], [FISTA]),
        ("dense", "identity", "gaussian", (0.5,), Tiles),
        ("by frame", "identity", "gaussian", (0.5,), FISTA),
        ("separable", "identity", "poisson", (0.5,), ScaledGradient),
    ],
)
def test_the_parts_of_a_video_combine(blur, basis, fidelity, shutters, solver, monkeypatch):
    box = Taps.separable([[1.0], [1.0] * 3, [1.0] * 3]).normalised()  # it has zeros
    monkeypatch.setitem(BLURS, "box", lambda shape: Uniform(box))
    model, block = followed(
        blur, basis, fidelity, shutters, (20 if solver is Tiles else 36, 64, 64)
    )
    assert isinstance(model.solver, solver)
    assert isinstance(model.solver, FramePiloted) == (blur == "box")
    whole = model(block)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(block))
    within_its_memory(model, block)
    # A run starts and ends at multiples of 4 frames, and only its own frames come back.
    start = -(-model.halo[0] // 4) * 4 + 4
    assert start < block.shape[-3]
    run = block[..., start - model.halo[0] :, :, :]
    rest = reopened(model)(run, (start - model.halo[0], 0, 0), range(model.halo[0], run.shape[-3]))
    np.testing.assert_allclose(rest, whole[..., start:, :, :], atol=2e-3)


@pytest.mark.parametrize(
    "change", [{"motion": None}, {"basis": Fields(0)}, {"blur": BLURS["trail"](())}]
)
def test_tiles_need_a_flow_and_one_kernel_in_the_plane(change):
    model, _ = followed("separable", "identity", "gaussian", (), (12, 16, 16))
    with pytest.raises(ValueError, match=r"cannot work together: .*Tiles"):
        replace(model, **change)


@pytest.mark.parametrize(
    ("fidelity", "change"),
    [
        ("poisson", {"colour": LumaChroma(1.0, False)}),
        ("poisson", {"basis": pca.Components(np.zeros(12), np.eye(12))}),
        ("gaussian", {"prior": Roughness(0.1)}),
        ("gaussian", {"solver": ScaledGradient(3)}),
    ],
)
def test_parts_that_cannot_work_together_are_refused(fidelity, change):
    model, _ = assembled("separable", "identity", fidelity, (12, 16, 16))
    (name,) = (type(part).__name__ for part in change.values())
    with pytest.raises(ValueError, match=f"cannot work together: .*{name}"):
        replace(model, **change)


class Tikhonov(Proximal):
    """½‖u‖², as docs/architecture.md has it."""

    def prox(self, values, weight):
        return values / (1 + weight)


class Scaling(Operator):
    def __init__(self, gains, shape):
        super().__init__(shape, ((0, 0),) * 3)
        self.gains = gains

    def forward(self, sharp):
        return self.gains * sharp

    adjoint = forward


@dataclass(frozen=True)
class Vignetting(Blur):
    """Each column is darker than the one before."""

    fall: float
    axes = (2,)
    envelope = Taps.identity()

    def on(self, corner, shape):
        return Scaling(
            1 - self.fall * np.arange(corner[2], corner[2] + shape[2], dtype="f4"), shape
        )


def test_a_new_prior_and_a_new_blur_need_one_line_each(monkeypatch):
    monkeypatch.setitem(stored.KINDS, "tikhonov", Tikhonov)
    monkeypatch.setitem(stored.KINDS, "vignetting", Vignetting)
    blur, block = Vignetting(0.01), np.random.default_rng(0).random((4, 8, 20), "f4")
    model = replace(Model.usual(blur, Sensor(sigma=SIGMA), Basis()), prior=Tikhonov(0.5))
    gains = 1 - 0.01 * np.arange(10, 30)
    restored = reopened(model).job().function(block, (0, 0, 10))
    np.testing.assert_allclose(restored, gains * block / (gains**2 + 0.5), atol=1e-4)
    later = stored.to_dict(model)
    monkeypatch.undo()
    with pytest.raises(InputError, match=r"'vignetting'; upgrade"):
        stored.from_dict(later, Taps.identity())
