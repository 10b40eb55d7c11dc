# One image for the scheduler, the workers and the command. From the root of a checkout:
#   docker build -f deploy/Dockerfile -t icecal-dist .
# NOT RUN: no test builds this image. See docs/clusters.md.
FROM python:3.11-slim

COPY pyproject.toml README.md /source/
COPY icecal_dist /source/icecal_dist
RUN pip install --no-cache-dir "/source[s3,tls]" \
    && useradd --create-home --uid 1000 icecal

# Shared volumes often have no locks, and HDF5 then refuses even to read.
ENV HDF5_USE_FILE_LOCKING=FALSE
USER 1000
WORKDIR /home/icecal
CMD ["icecal", "--help"]
