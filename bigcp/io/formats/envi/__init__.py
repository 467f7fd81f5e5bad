"""ENVI: a text header beside a binary. It is read here, and GDAL interprets only the map info.

Neither library keeps as much. GDAL 3.10 is as lazy, but without a word it makes up what a truncated
binary lacks, passes over minor frame offsets, and drops the fields after a very long line, the
byte order among them. Spectral Python 0.25 opens only local paths, and refuses frame offsets, a
header with no byte order and one in Windows-1252. Both refuse a header with a byte order mark, and
take one that leaves out a band of the binary. The values are plain numbers, which `raw` reads
as it does for NIfTI, MRC and LIF.
"""
