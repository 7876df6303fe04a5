# From the project's root: docker build -f deploy/Dockerfile -t batchmon .
FROM python:3.11-slim AS build
COPY pyproject.toml constraints.txt README.md /source/
COPY monitor /source/monitor
COPY producers /source/producers
RUN python -m venv /opt/batchmon \
    && /opt/batchmon/bin/pip install --no-cache-dir -c /source/constraints.txt "/source[confluent]"

FROM python:3.11-slim
COPY --from=build /opt/batchmon /opt/batchmon
RUN useradd --uid 10001 --no-create-home batchmon && install -d -o batchmon /data
# The kernel is compiled for the processor at the first start, which needs somewhere to write.
ENV PATH=/opt/batchmon/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba BATCHMON_HTTP=0.0.0.0:9464
USER 10001
WORKDIR /data
EXPOSE 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=90s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz', timeout=4)"]
ENTRYPOINT ["batchmon"]
CMD ["run"]
