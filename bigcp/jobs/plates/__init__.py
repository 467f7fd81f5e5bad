"""An OME-Zarr plate as one job."""
