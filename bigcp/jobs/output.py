"""Where a result goes, and what goes beside it."""

import os
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from bigcp.io.encoder import Encoder
from bigcp.io.staging import WORK_SUFFIX
from bigcp.location import Location, PathLike, StorageOptions

SIDECAR_SUFFIX, TABLES_SUFFIX = ".bigcp.json", ".bigcp-kernels"


@dataclass(frozen=True, repr=False)
class Output:
    path: PathLike
    overwrite: bool = False
    dtype: DTypeLike | None = None
    storage_options: StorageOptions = None
    encoder: Encoder = field(default_factory=Encoder)

    def given(self) -> dict[str, Any]:
        """How the values are to be stored, as JSON."""
        return {"dtype": self.dtype_name, **asdict(self.encoder)}

    @property
    def location(self) -> Location:
        return Location.of(self.path, self.storage_options)

    @property
    def format_name(self) -> PathLike:
        """A name whose suffix says the format."""
        return self.path

    @property
    def dtype_name(self) -> str | None:
        if self.dtype is None or (isinstance(self.dtype, str) and self.dtype == "same"):
            return self.dtype
        return np.dtype(self.dtype).name

    @property
    def work_folder(self) -> Location:
        """Holds the lock and the progress while the job runs. Two names for an output share it."""
        place = self.location
        real = Location.of(os.path.realpath(place.url)) if place.is_local else place
        return real.sibling(real.name + WORK_SUFFIX)

    @property
    def tables(self) -> Location:
        """Holds the kernel of each frame, where a video has them."""
        return self.location.sibling(self.location.name + TABLES_SUFFIX)

    @property
    def sidecar(self) -> Location:
        """Holds the record where the format has no room for it."""
        return self.location.sibling(self.location.name + SIDECAR_SUFFIX)
