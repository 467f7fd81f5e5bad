"""Control points and rational polynomials (RPCs), which tie pixels to the ground with no grid."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

POINTS, CRS, RPCS = KEYS = ("gcps", "gcp_crs", "rpcs")


@dataclass(frozen=True)
class ControlPoints:
    points: list[list[float]] = field(default_factory=list)  # row, column, x, y, z
    crs: str | None = None  # of the points
    rpcs: dict[str, str] = field(default_factory=dict)  # as GDAL names them

    def __bool__(self) -> bool:
        return bool(self.points or self.rpcs)

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], holder: xr.DataArray) -> "ControlPoints":
        """From a volume's attributes, or from where rioxarray keeps points: in ``holder``."""
        theirs = cls.of_points(holder.rio.get_gcps() or [], holder.rio.crs)
        points = json.loads(attrs[POINTS]) if POINTS in attrs else theirs.points
        crs = attrs.get(CRS, theirs.crs) if points else None
        return cls(points, crs, json.loads(attrs.get(RPCS, "{}")))

    @classmethod
    def of_points(cls, points: list[Any], crs: Any) -> "ControlPoints":
        """From rasterio's types."""
        listed = [[p.row, p.col, p.x, p.y, p.z] for p in points]
        return cls(listed, crs.to_wkt() if crs and points else None)

    def attrs(self) -> dict[str, str]:
        said = {POINTS: self.points, RPCS: self.rpcs}
        crs = {CRS: self.crs} if self.points and self.crs else {}
        return {key: json.dumps(value) for key, value in said.items() if value} | crs

    def moved(self, to_input: Any) -> "ControlPoints":
        """For a crop or a stride. The affine ``to_input`` takes its pixels to the input's."""
        if to_input.is_identity:
            return self
        points = [[*(~to_input * (col, row))[::-1], *rest] for row, col, *rest in self.points]
        rpcs = dict(self.rpcs)
        sides = {"SAMP": (to_input.a, to_input.c), "LINE": (to_input.e, to_input.f)}
        for axis, (step, start) in sides.items() if rpcs else ():
            # RPCs count from the first pixel's centre. Their text may end in "pixels".
            offset, scale = (float(rpcs[f"{axis}_{key}"].split()[0]) for key in ("OFF", "SCALE"))
            rpcs[f"{axis}_OFF"] = repr((offset + 0.5 - start) / step - 0.5)
            rpcs[f"{axis}_SCALE"] = repr(scale / step)
        return replace(self, points=points, rpcs=rpcs)


NONE = ControlPoints()
