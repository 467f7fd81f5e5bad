# One image for the scheduler, the workers and the client. From the repository's root:
#     docker build -f deploy/Dockerfile -t bigcp:0.1.0 .
#     docker run --rm -u "$(id -u)" -v "$PWD:/data" bigcp:0.1.0 bigcp deconvolve in.zarr out.zarr
FROM python:3.12-slim

# rasterio's wheel links to the system's expat, which the slim image lacks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY bigcp /src/bigcp
RUN pip install --no-cache-dir "/src[all]" \
    && python -c "import av, cv2, gdcm, h5py, imagecodecs, rasterio" \
    && useradd --uid 1000 --create-home bigcp \
    && install -d -o bigcp /data

# Caches go where any user may write, since a platform may choose its own.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /data
CMD ["bigcp", "--help"]
