"""What the user asked for, resolved onto the three convolved axes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The user's options, checked and clamped; ``noise`` and ``alpha`` are in the data's units."""

    roles: tuple[str, ...] = ("space", "space", "space")  # the first may be "time" or "band"
    support: tuple[int, ...] = (7, 11, 11)  # number of lags: odd, unless the axis is causal
    grow: tuple[bool, ...] = (True, True, True)  # False where the user chose the support
    rank: int | None = None  # the most terms; None for as many as the blur needs
    causal: bool = False  # the first axis has the lags 0 .. support - 1
    noise: float | None = None
    alpha: float | None = None
    dark_level: float | None = None  # the camera's offset, if stated
    keep_defects: bool = False
    varies: tuple[int, ...] | None = None  # the axes along which the blur changes, if stated
    bad_bands: tuple[int, ...] = ()  # as the file marks them
    is_video: bool = False  # one series of frames, which follow each other closely
    shutter: float | None = None  # the share of the frame period that was exposed, if stated

    @property
    def first(self) -> tuple[int, ...]:
        """The lowest lag of each axis."""
        centred = [-(n // 2) for n in self.support]
        return (0 if self.causal else centred[0], *centred[1:])
