"""The rules by which a file is read have a number, which goes up when a reader is corrected.

A job or a result was made from the values and labels of one reading, and needs those again. So a
corrected reader keeps ``read_as(file, variable, reading)``.

1. Video was converted with FFmpeg's defaults, which round down, and its alpha was dropped.
2. Untagged HD was taken for BT.601, and a jump of an MPEG stream's clock for a pause. DICOM's
   repeats were in the order of their instance numbers, and SPECT had no place. IMOD's origin had
   the other sign.
3. Today's.
"""

import xarray as xr

CURRENT = 3
KEY = "reading"  # in the encoding of a volume that was read by earlier rules


def of(volume: xr.DataArray) -> int:
    return int(volume.encoding.get(KEY, CURRENT))
