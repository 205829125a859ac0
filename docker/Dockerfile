FROM python:3.12-slim

# Numba keys its cache by processor, so kernels are compiled for one that any host has. For more
# speed, build with --build-arg CPU=x86-64-v3 if all your hosts have AVX2.
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/var/cache/isocal

# Group 0 may write the data too, since a user id that a cluster assigns is in that group.
RUN useradd --system --uid 10001 isocal \
    && install -d -o isocal /var/cache/isocal \
    && install -d -o isocal -g 0 -m 775 /data

COPY pyproject.toml README.md LICENSE /src/
COPY service /src/service
COPY solvers /src/solvers
# The base image lacks time zones that logs still name, such as US/Eastern.
RUN pip install --no-cache-dir '/src[all]' tzdata

# A number, because Kubernetes cannot check a name against runAsNonRoot.
USER 10001
RUN python -m isocal.engine.serving.warm

# Beyond loopback, the service starts only with ISOCAL_API_KEYS or ISOCAL_ALLOW_UNAUTHENTICATED.
ENV ISOCAL_HOST=0.0.0.0 ISOCAL_PORT=8000 ISOCAL_DATA_DIR=/data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=3s --start-period=60s \
    CMD python -c "import os, urllib.request as web; web.urlopen(f'http://127.0.0.1:{os.environ[\"ISOCAL_PORT\"]}/readyz')"
CMD ["isocal", "serve"]
