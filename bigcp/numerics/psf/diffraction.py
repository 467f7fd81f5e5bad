"""A fluorescence microscope's PSF: Richards and Wolf's integrals, with Gibson and Lanni's phase.

With ρ = n·sin θ, which is the same in the sample (s) and in the immersion (i),

    I_m(r, z) = ∫ a_m(ρ) · J_m(kρr) · exp(ik · (depth · n_s cos θ_s − z · n_i cos θ_i)) · ρ dρ

over the aperture, and a dye that turns freely gives |I_0|² + 2|I_1|² + |I_2|².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from scipy import special

_FINE = 32  # samples of the radial profile in λ / NA


@dataclass(frozen=True)
class Lens:
    """A microscope's lens, in one unit of length; confocal, pinhole shut, with ``excitation``."""

    na: float
    wavelength: float
    immersion: float
    sample: float
    excitation: float | None = None

    @property
    def lengths(self) -> tuple[float, float, float]:
        """The finest periods that a coherent wave has along z, y and x."""
        na = min(self.na, self.sample)
        sag = self.immersion - sqrt(self.immersion**2 - na**2)
        return self.wavelength / sag, self.wavelength / na, self.wavelength / na

    def aberration(self, depth: float) -> float:
        """The rms wavefront error, in wavelengths, that no refocusing takes back at this depth."""
        rho = min(self.na, self.sample) * np.sqrt(np.linspace(0, 0.95, 50))
        sample, immersion = (np.sqrt(n**2 - rho**2) for n in (self.sample, self.immersion))
        rest = sample - np.polyval(np.polyfit(immersion, sample, 1), immersion)
        return float(depth * rest.std() / self.wavelength)

    def psf(self, voxel: Sequence[float], halves: Sequence[int], depth: float = 0.0) -> np.ndarray:
        """The PSF of a point at this depth, around its focus, as pixels gather it. It sums to 1."""
        z = self._focus(depth) + voxel[0] * np.arange(-halves[0], halves[0] + 1)
        step = self.lengths[1] / _FINE
        y, x = (
            _within_pixels(half, v, step) for half, v in zip(halves[1:], voxel[1:], strict=True)
        )
        radius = np.hypot(y[:, None, :, None], x[None, :, None, :]) / step
        profiles = self._intensity(z, step * np.arange(int(radius.max()) + 2), depth)
        below, share = radius.astype(int), radius % 1
        quarter = np.stack([(p[below] + share * np.diff(p)[below]).mean((2, 3)) for p in profiles])
        whole = np.pad(quarter, [(0, 0), (halves[1], 0), (halves[2], 0)], "reflect")
        return np.asarray(whole / whole.sum())

    def _focus(self, depth: float) -> float:
        """The focal position at which a point at this depth looks brightest."""
        if not depth or self.sample == self.immersion:
            return depth
        paraxial, period = depth * self.immersion / self.sample, self.lengths[0]
        span = 2 * abs(paraxial - depth) + 2 * period
        z = paraxial + np.linspace(-span, span, min(int(40 * span / period), 2000) | 1)
        return float(z[self._intensity(z, np.zeros(1), depth).argmax()])

    def _intensity(self, z: np.ndarray, radii: np.ndarray, depth: float) -> np.ndarray:
        emitted = self._wave(self.wavelength, z, radii, depth)
        if self.excitation in (None, self.wavelength):
            return emitted if self.excitation is None else emitted**2
        return np.asarray(emitted * self._wave(float(self.excitation or 0), z, radii, depth))

    def _wave(
        self, wavelength: float, z: np.ndarray, radii: np.ndarray, depth: float
    ) -> np.ndarray:
        k, n_i, n_s = 2 * np.pi / wavelength, self.immersion, self.sample
        # Beyond the critical angle, light leaves only the first hundred nanometres of the sample.
        widest = np.arcsin(min(self.na, n_s) / n_i)
        turns = (radii[-1] + np.abs(z - depth).max() + depth * abs(n_i - n_s)) * n_i / wavelength
        nodes, weights = special.roots_legendre(min(48 + int(6 * turns), 2000))
        angle = widest * (nodes + 1) / 2
        rho, cos_i = n_i * np.sin(angle), np.cos(angle)
        cos_s = np.sqrt(1 - (rho / n_s) ** 2)
        across = 2 * n_s * cos_s / (n_s * cos_s + n_i * cos_i)  # Fresnel's transmissions
        along = 2 * n_s * cos_s / (n_i * cos_s + n_s * cos_i)
        waves = np.exp(1j * k * (depth * n_s * cos_s - np.outer(z, n_i * cos_i)))
        waves *= weights * rho * np.sqrt(cos_i)
        amplitudes = (across + along * cos_s, sqrt(2) * along * rho / n_s, across - along * cos_s)
        phase = k * np.outer(rho, radii)
        j0, j1 = special.j0(phase), special.j1(phase)
        j2 = np.divide(2 * j1, phase, out=np.ones_like(phase), where=phase > 0) - j0
        fields = ((waves * a) @ j for a, j in zip(amplitudes, (j0, j1, j2), strict=True))
        return np.sum([np.abs(field) ** 2 for field in fields], axis=0)


def _within_pixels(half: int, size: float, step: float) -> np.ndarray:
    """Points that fill each of the pixels 0 .. half."""
    count = int(np.clip(ceil(size / step / 3), 3, 15))
    return np.asarray(
        size * np.add.outer(np.arange(half + 1), (np.arange(count) + 0.5) / count - 0.5)
    )
