# One image for the MLflow server, Ray's nodes and the API. Build it from the project's root.
FROM python:3.11-slim-bookworm

# curl is for the health checks. gcc builds the C kernel, and checks what is exported as C.
RUN apt-get update \
    && apt-get install -y --no-install-recommends curl gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

# For an image without CUDA, give the URL of PyTorch's index of CPU builds.
ARG TORCH_INDEX=""
COPY constraints.txt /usr/src/chanlab/
RUN if [ -n "$TORCH_INDEX" ]; then \
        pip install --no-cache-dir --no-deps --index-url "$TORCH_INDEX" \
            --constraint /usr/src/chanlab/constraints.txt torch; \
    fi

COPY pyproject.toml setup.py README.md /usr/src/chanlab/
COPY chanlab /usr/src/chanlab/chanlab
RUN pip install --no-cache-dir --constraint /usr/src/chanlab/constraints.txt \
    "/usr/src/chanlab[postgres]"

# Named volumes take their owner from these folders.
RUN useradd --create-home --uid 1000 chanlab \
    && install -d -o chanlab /srv/workspace /srv/datasets /srv/artifacts
USER chanlab
WORKDIR /home/chanlab
# Without this file Ray asks cloud metadata addresses which cloud it is in.
RUN echo '{}' > ray_bootstrap_config.yaml

# The image has no git history, so it is told its commit. Every MLflow run then carries that.
ARG CHANLAB_COMMIT=""
ENV CHANLAB_COMMIT=$CHANLAB_COMMIT
LABEL org.opencontainers.image.revision=$CHANLAB_COMMIT

CMD ["chanlab", "--help"]
