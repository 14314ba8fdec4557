# From the project's root: docker build -f deploy/Dockerfile -t streamrul .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md requirements.lock ./
COPY streamrul streamrul
COPY simulators simulators
RUN python -m venv /opt/streamrul \
    && /opt/streamrul/bin/pip install --no-cache-dir --constraint requirements.lock '.[schemas]'

# Kernels are compiled for a level of processor, not for the machine that builds. Polars needs this level too.
FROM python:3.11-slim AS base-amd64
ENV NUMBA_CPU_NAME=x86-64-v3

FROM python:3.11-slim AS base-arm64
ENV NUMBA_CPU_NAME=generic

# hadolint ignore=DL3006
FROM base-${TARGETARCH}
RUN useradd --uid 10001 --user-group --home-dir /var/cache/streamrul streamrul \
    && install -d -o streamrul -g streamrul /var/cache/streamrul /models /opt/kernels
COPY --from=build /opt/streamrul /opt/streamrul
ENV PATH=/opt/streamrul/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/kernels \
    NUMBA_CPU_FEATURES="" \
    STREAMRUL_HTTP__LISTEN=0.0.0.0:9464
USER 10001:10001
RUN ["streamrul", "compile"]
EXPOSE 9464
ENTRYPOINT ["streamrul"]
CMD ["run", "/etc/streamrul/streamrul.toml"]
