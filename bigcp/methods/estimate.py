"""Everything a method learns about one channel: a few numbers, stored as JSON."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

from bigcp.methods.sensor.summary import Summary
from bigcp.numerics.operators.variation import Field, Frames, Variation
from bigcp.numerics.psf.cp import Taps


@dataclass(frozen=True)
class Estimate:
    """``noise`` and ``alpha`` are in the data's units."""

    taps: Taps
    noise: float
    alpha: float
    # One record per round or trial, with "stage", "residual" (rms) and "alpha" at least.
    history: list[dict[str, Any]] = field(default_factory=list)
    # Sentences for the user, in which {0}, {1} and {2} stand for the names of the axes.
    notes: list[str] = field(default_factory=list)
    # Per axis, lists of "frequency" (cycles per sample), "observed" and "model" power.
    spectrum: list[dict[str, list[float]]] = field(default_factory=list)
    # The rest of what the streaming pass needs; see restore.block_job.
    recipe: dict[str, Any] = field(default_factory=dict)
    # What the sensor found; see sensor.summary.Summary.
    sensor: dict[str, Any] = field(default_factory=dict)
    shape: str = ""  # what the blur in the plane is, if it has a name
    # A "field"; or the "search" for each frame's kernel, and then what the "frames" are.
    varying: dict[str, Any] = field(default_factory=dict)
    frames: Frames | None = None  # their table is stored apart

    @cached_property
    def variation(self) -> Variation | None:
        """How the blur changes. ``taps`` is then the kernel in the middle."""
        return Field.from_dict(self.varying["field"]) if "field" in self.varying else self.frames

    def to_dict(self) -> dict[str, Any]:
        stored = {part.name: getattr(self, part.name) for part in fields(self)}
        if frames := stored.pop("frames"):
            stored["varying"] = {**self.varying, "frames": frames.to_dict()}
        return {**stored, "taps": self.taps.to_dict()}

    def to_record(self) -> dict[str, Any]:
        """For a finished result, whose header has no room for each element's offset or layer."""
        stored = self.to_dict()
        if "sensor" in self.recipe:
            stored["recipe"] = {**self.recipe, "sensor": {**self.recipe["sensor"], "stripes": []}}
            stored["recipe"].pop("layers", None)
        return stored

    def summary(self) -> Summary:
        """The paper's method and version 1 know only one level of noise."""
        kind = "photon" if self.recipe.get("photons") else "white"
        return Summary(**self.sensor) if self.sensor else Summary([self.noise], kind)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(**{**stored, "taps": Taps.from_dict(stored["taps"])})
