"""Everything a method learns about one channel: a few numbers, stored as JSON."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bigcp.chunked.job import BlockJob
from bigcp.methods import stored as models
from bigcp.methods.model import Model
from bigcp.methods.sensor.summary import Summary
from bigcp.numerics.fidelity.poisson import PoissonGaussian
from bigcp.numerics.operators.motion import Motion
from bigcp.numerics.operators.variation import Frames, Variation
from bigcp.numerics.parts import Blur
from bigcp.numerics.psf.cp import Taps

# Passes a block on as it is. Writing it takes the block, its masked copy and the encoded one.
COPY = BlockJob(np.asarray, (0, 0, 0), lambda shape: 3 * 8 * int(np.prod(shape)), nanoseconds=10)


@dataclass(frozen=True)
class Estimate:
    """What is learnt of a channel: its middle kernel; noise and weight, in the data's units."""

    taps: Taps
    noise: float
    alpha: float
    # One record per round or trial, with "stage", "residual" (rms) and "alpha" at least.
    history: list[dict[str, Any]] = field(default_factory=list)
    # Sentences for the user, in which {0}, {1} and {2} stand for the names of the axes.
    notes: list[str] = field(default_factory=list)
    # Per axis, lists of "frequency" (cycles per sample), "observed" and "model" power.
    spectrum: list[dict[str, list[float]]] = field(default_factory=list)
    model: Model | None = None  # the paper's method restores as it learns, and needs none
    sensor: dict[str, Any] = field(default_factory=dict)  # the fields of a Summary
    shape: str = ""  # what the blur in the plane is, if it has a name
    # For a kernel in each frame: the "search" for them, and then what their "frames" are.
    varying: dict[str, Any] = field(default_factory=dict)

    @property
    def variation(self) -> Variation | None:
        """The blur, if it changes over the volume."""
        return self.model.blur if self.model and isinstance(self.model.blur, Variation) else None

    @property
    def frames(self) -> Frames | None:
        return self.variation if isinstance(self.variation, Frames) else None

    @property
    def streaks(self) -> Motion | None:
        """A video's motion, if it has blurred the frames."""
        motion = self.model.motion if self.model else None
        return motion if motion and motion.shutters else None

    @property
    def is_shared(self) -> bool:
        """Whether this estimate restores three colour channels together."""
        return bool(self.model and self.model.colour)

    @property
    def is_light(self) -> bool:
        return bool(self.model and self.model.fidelity.needs_counts)

    @property
    def dark_level(self) -> float | None:
        """The level of no light in the data's units, if the data were restored as light."""
        if not (self.model and isinstance(self.model.fidelity, PoissonGaussian)):
            return None
        return self.model.sensor.offset + self.model.fidelity.floor * self.model.sensor.scale

    @property
    def kept(self) -> float:
        """The factor on the restored light, which is 1 unless the PSF's haze has no end."""
        fidelity = self.model and self.model.fidelity
        return fidelity.kept if isinstance(fidelity, PoissonGaussian) else 1.0

    @property
    def is_untouched(self) -> bool:
        """Whether the channel is left as it is."""
        return self.model is None and not self.history

    def with_blur(self, blur: Blur) -> Self:
        """The estimate under another blur, with its weight unchanged."""
        return replace(self, taps=blur.middle, model=self.model and self.model.for_the_volume(blur))

    def job(self) -> BlockJob:
        return self.model.job() if self.model else COPY

    def summary(self) -> Summary:
        """The sensor's summary. The paper's method and version 1 know only one level of noise."""
        kind = "photon" if self.model and self.model.sensor.photons else "white"
        return Summary(**self.sensor) if self.sensor else Summary([self.noise], kind)

    def to_dict(self) -> dict[str, Any]:
        varying = {**self.varying, "frames": self.frames.to_dict()} if self.frames else self.varying
        model = self.model and models.to_dict(self.model)
        return {**vars(self), "taps": self.taps.to_dict(), "model": model, "varying": varying}

    def to_record(self) -> dict[str, Any]:
        """The estimate as JSON for a result's header, which has no room for stripes' offsets."""
        stored = self.to_dict()
        if self.model:
            stored["model"]["sensor"]["stripes"] = []
        return stored

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        taps, varying = Taps.from_dict(stored["taps"]), dict(stored.get("varying", {}))
        model = stored.get("model") and models.from_dict(stored["model"], taps)
        if stored.get("recipe"):
            model = models.from_recipe(stored["recipe"], taps, varying.pop("field", None))
        others = {name: value for name, value in stored.items() if name != "recipe"}
        return cls(**{**others, "taps": taps, "model": model, "varying": varying})
