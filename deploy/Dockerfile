# From the repository's root: docker build -f deploy/Dockerfile -t couchring .

FROM python:3.12-bookworm AS build
COPY pyproject.toml README.md LICENSE /source/
COPY couchring /source/couchring
RUN python -m venv /usr/local/lib/couchring \
    && /usr/local/lib/couchring/bin/pip install --no-cache-dir /source

FROM python:3.12-slim-bookworm
RUN useradd --system --uid 5984 couchring && install -d -o couchring -m 700 /data
COPY --from=build /usr/local/lib/couchring /usr/local/lib/couchring
ENV PATH=/usr/local/lib/couchring/bin:$PATH PYTHONUNBUFFERED=1
USER couchring
VOLUME /data
# HTTP, and a peer port for each worker.
EXPOSE 5984 5985-6048
ENTRYPOINT ["couchring"]
CMD ["serve", "--data", "/data", "--bind", "0.0.0.0", "--workers", "auto"]
