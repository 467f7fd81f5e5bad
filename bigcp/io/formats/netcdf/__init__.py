"""NetCDF, classic and version 4."""
