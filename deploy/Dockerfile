# From the project's root: docker build -f deploy/Dockerfile -t streamrul .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md requirements.lock ./
COPY streamrul streamrul
COPY simulators simulators
RUN python -m venv /opt/streamrul \
    && /opt/streamrul/bin/pip install --no-cache-dir --constraint requirements.lock '.[schemas]'

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --home-dir /var/cache/streamrul streamrul \
    && install -d -o streamrul -g streamrul /var/cache/streamrul /models
COPY --from=build /opt/streamrul /opt/streamrul
# Compiled kernels are cached beside the package unless told otherwise, and this user cannot write there.
ENV PATH=/opt/streamrul/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/streamrul \
    STREAMRUL_HTTP__LISTEN=0.0.0.0:9464
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["streamrul"]
CMD ["run", "/etc/streamrul/streamrul.toml"]
