"""A model as JSON, and the reader of what earlier versions stored in its place."""

from dataclasses import replace
from typing import Any

from bigcp.errors import InputError
from bigcp.methods.model import Model, plain_basis
from bigcp.methods.sensor.model import Sensor
from bigcp.numerics.fidelity.gaussian import Gaussian
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.operators.colour import LumaChroma
from bigcp.numerics.operators.convolution import Uniform
from bigcp.numerics.operators.interlacing import Fields
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.operators.pca import Components
from bigcp.numerics.operators.variation import Field, Frames
from bigcp.numerics.parts import Basis, Part
from bigcp.numerics.priors.roughness import Roughness
from bigcp.numerics.priors.shrinkage import Shrinkage
from bigcp.numerics.priors.tv import TotalVariation
from bigcp.numerics.psf.cp import Taps
from bigcp.numerics.solvers.fista import FISTA
from bigcp.numerics.solvers.scaled_gradient import ScaledGradient
from bigcp.numerics.solvers.tiles import FramePiloted, Standing, Tiles

# Every kind of part, by the name that it is stored under. A name never changes.
KINDS: dict[str, type[Part]] = {
    "field": Field,
    "identity": Basis,
    "pca": Components,
    "fields": Fields,
    "luma-chroma": LumaChroma,
    "gaussian": Gaussian,
    "poisson-gaussian": PoissonGaussian,
    "tv": TotalVariation,
    "roughness": Roughness,
    "fista": FISTA,
    "scaled-gradient": ScaledGradient,
    "motion": Motion,
    "shrinkage": Shrinkage,
    "tiles": Tiles,
    "frame-piloted-tiles": FramePiloted,
    "standing-tiles": Standing,
}
_SLOTS = ("blur", "basis", "colour", "motion", "fidelity", "prior", "solver")


def to_dict(model: Model) -> dict[str, Any]:
    """A model as JSON, but for a single kernel or frames' kernels, which are stored apart."""
    names, stored = {kind: name for name, kind in KINDS.items()}, {"sensor": model.sensor.to_dict()}
    for slot in _SLOTS:
        if (part := getattr(model, slot)) and not isinstance(part, Uniform | Frames):
            stored[slot] = {"kind": names[type(part)], **part.to_dict()}
    if isinstance(model.solver, Tiles):  # the format has the kernel here too, though it is not read
        stored["solver"]["taps"] = model.blur.envelope.to_dict()
    return stored


def from_dict(stored: dict[str, Any], taps: Taps) -> Model:
    parts = {slot: _part(**stored[slot]) for slot in _SLOTS if slot in stored}
    return Model(Sensor.from_dict(stored["sensor"]), **{"blur": Uniform(taps), **parts})


def _part(kind: str, **fields: Any) -> Any:
    if kind not in KINDS:
        raise InputError(f"this release knows no part of a model called {kind!r}; upgrade bigcp")
    return KINDS[kind].from_dict(fields)


def from_recipe(recipe: dict[str, Any], taps: Taps, field: dict[str, Any] | None) -> Model:
    """The model of a "recipe": records 1 and 2, and work folders 1 to 3."""
    blur = Field.from_dict(field) if field else Uniform(taps)
    # Version 1 had no sensor, and kept these beside the weight.
    flat = {name: recipe.get(name) for name in ("offset", "scale", "sigma", "photons")}
    sensor = Sensor.from_dict(recipe.get("sensor", flat))
    if light := recipe.get("light"):
        fidelity = sensor.likelihood(light["floor"], light["kept"])
        prior, solver = Roughness(light["strength"]), ScaledGradient(light["rounds"])
        return Model(sensor, blur, fidelity, prior, solver)
    cube = recipe.get("components")
    model = Model.usual(blur, sensor, Components.from_dict(cube) if cube else plain_basis(sensor))
    if "colour" in recipe:
        model = replace(model, colour=LumaChroma(**recipe["colour"], step=recipe["step"]))
    return model.with_alpha(recipe["alpha"]).for_the_volume(blur)
