"""TIFF: plain, BigTIFF, ImageJ and OME."""
