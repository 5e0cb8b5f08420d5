# One image for the scheduler, the workers and the client, so that their packages agree.
# From the top of the checkout: docker build -f deploy/Dockerfile -t ccda-dask:0.2.0 .
FROM python:3.11-slim

COPY . /tmp/source
RUN pip install --no-cache-dir "/tmp/source[s3,gcs,dashboard]" \
    && rm -r /tmp/source \
    && useradd --create-home --uid 1000 ccda

# Dask's own setting returns memory to the system so eagerly that fits take a third longer.
# A nanny prefers this variable to that setting, which no DASK_ variable can change.
ENV MALLOC_TRIM_THRESHOLD_=268435456
USER 1000
WORKDIR /home/ccda
CMD ["ccda", "--help"]
