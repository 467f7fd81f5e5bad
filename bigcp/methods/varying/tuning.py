"""The estimate for a blur that varies: a field, a PSF for each depth, or a kernel a frame."""

from dataclasses import asdict, replace

import numpy as np

from bigcp.chunked.source import Source
from bigcp.location import Location
from bigcp.methods import poisson as photons
from bigcp.methods import restore
from bigcp.methods.estimate import Estimate
from bigcp.methods.finders import per_frame
from bigcp.methods.sensor.model import Sensor
from bigcp.methods.settings import Settings
from bigcp.methods.survey import Survey
from bigcp.methods.varying.recipe import VaryingRecipe
from bigcp.numerics.operators.layers import Layers
from bigcp.numerics.operators.variation import Field, Frames, middle
from bigcp.numerics.psf.cp import Taps, on_common_lags

# No trial can judge the weight before each frame has its kernel, and those are less exact than one
# that all frames share. The second psf is the least noise that a codec is taken to leave.
_CAUTION, _CODEC = 1.3, 0.008


def with_field(found: Survey, field: Field, settings: Settings, errors: float = 0.0) -> Estimate:
    if estimate := _as_light(found, field, settings):
        return estimate
    recipe = VaryingRecipe.of(restore.first_recipe(found, Taps.identity()), field)
    estimate = restore.settled(found, recipe, settings, errors)
    return replace(estimate, taps=middle(field), varying={"field": field.to_dict()})


def with_layers(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    """If it is that of a photon stack with a PSF for each depth, its kernel varies too."""
    if "layers" not in estimate.recipe:
        return estimate
    layers = Layers.from_dict(estimate.recipe["layers"])
    field = Field.along_first(layers.kernels, layers.depths, shape)
    return replace(estimate, varying={"field": field.to_dict()})


def by_frame(found: Survey, search: per_frame.Search | None, settings: Settings) -> Estimate:
    """Still without its frames' kernels. With no ``search``, they are given."""
    sensor = replace(found.sensor, first_field=None)
    plain = restore.first_recipe(replace(found, sensor=sensor), Taps.identity())
    alpha = plain.alpha * (_CAUTION if search else 1)
    alpha *= max(_CODEC / sensor.sigma, 1) if sensor.lossy else 1
    alpha = alpha if settings.alpha is None else settings.alpha / sensor.scale
    return Estimate(
        plain.taps,
        sensor.noise,
        alpha * sensor.scale,
        notes=found.summary.notes(),
        recipe=replace(plain, alpha=alpha).to_dict(),
        sensor=asdict(found.summary),
        varying={"search": search and asdict(search)},
    )


def table_bytes(estimate: Estimate, source: Source) -> int:
    search = estimate.varying.get("search")
    return 4 * source.shape[0] * search["side"] ** 2 if search else 0


def with_frames(
    estimate: Estimate, source: Source, place: Location | None, given: Frames | None
) -> Estimate:
    """Complete an estimate that ``by_frame`` began. The table goes to ``place``, or to memory."""
    if "search" not in estimate.varying:
        return estimate
    if given:
        table = per_frame.copied(given, place) if place else given
    else:
        sensor = Sensor.from_dict(estimate.recipe["sensor"])
        table = per_frame.measured(
            source, sensor, per_frame.Search(**estimate.varying["search"]), place
        )
    return replace(estimate, taps=middle(table), frames=table)


def _as_light(found: Survey, field: Field, settings: Settings) -> Estimate | None:
    """A microscope's PSFs for several depths."""
    is_stack = settings.roles[0] == "space" and field.envelope.shape[0] > 1
    one_at_each = np.array_equal(field.weights[:, 0, 0], np.eye(len(field.kernels)))
    if not (is_stack and field.axes == (0,) and one_at_each):
        return None
    layers = Layers(tuple(on_common_lags(field.kernels)), tuple(field.knots[0].tolist()))
    return photons.tune(found, layers, settings)
