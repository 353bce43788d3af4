"""The size of a TIFF's pixels, and the time between its frames."""

import re
from typing import Any

from ftr_dask.sources.formats.picture import Scale
from ftr_dask.sources.formats.protocol import UnreadableError

_GEOGRAPHIC, _PIXEL_IS_POINT = 2, 2  # GeoTIFF's kinds of model and of raster
_GEO_UNITS = {9001: "m", 9002: "ft", 9003: "US_survey_foot"}
_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "µm"}  # inches only say how large to print
_OME = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "time": "TimeIncrement"}


def scales_of(tiff: Any) -> dict[str, Scale]:
    """By dimension, those that tifffile's `tiff` gives."""
    page = tiff.pages.first
    if found := _geographic(page) or _ome(page.description):
        return found
    about = tiff.imagej_metadata or {}
    units = _RESOLUTION_UNITS.get(page.resolutionunit)
    if about.get("unit", "pixel") not in ("pixel", "pixels"):
        units = str(about["unit"]).replace("\\u00B5", "µ")
    if units and all(page.resolution):
        found = {dim: Scale(0, 1 / count, units) for dim, count in zip("xy", page.resolution)}
        found["z"] = Scale(0, about.get("spacing", 1), units)
    if about.get("finterval"):
        found["time"] = Scale(0, about["finterval"], about.get("tunit", "s"))
    return found


def _geographic(page: Any) -> dict[str, Scale]:
    keys, matrix = page.geotiff_tags or {}, page.tags.valueof("ModelTransformationTag")
    size, tie = (page.tags.valueof(name) for name in ("ModelPixelScaleTag", "ModelTiepointTag"))
    if size and tie:
        steps, origins = (size[0], -size[1]), (tie[3] - tie[0] * size[0], tie[4] + tie[1] * size[1])
    elif matrix:
        if matrix[1] or matrix[4]:
            raise UnreadableError("its rows are turned against the map. Give --engine rasterio")
        steps, origins = (matrix[0], matrix[5]), (matrix[3], matrix[7])
    else:
        return {}
    each = [_GEO_UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0))] * 2
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        each = ["degrees_east", "degrees_north"]
    middle = 0 if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else 0.5
    return {
        dim: Scale(origin + middle * step, step, units)
        for dim, origin, step, units in zip("xy", origins, steps, each)
    }


def _ome(description: str) -> dict[str, Scale]:
    pixels = re.search(r"<(?:\w+:)?Pixels\s[^>]*", description)
    attrs = dict(re.findall(r'(\w+)="([^"]*)"', pixels[0] if pixels else ""))
    return {
        dim: Scale(0, float(attrs[key]), attrs.get(f"{key}Unit", "s" if dim == "time" else "µm"))
        for dim, key in _OME.items()
        if float(attrs.get(key, 0))
    }
