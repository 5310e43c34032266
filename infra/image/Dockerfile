# From the top of the checkout:
#   docker build --platform linux/amd64 -f infra/image/Dockerfile -t earmark .
#   docker build --platform linux/amd64 -f infra/image/Dockerfile -t earmark-dataflow --target dataflow .

FROM python:3.11.14-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/earmark \
    && infra/image/install.sh /opt/earmark dask,dataflow,s3 --no-cache-dir

FROM apache/beam_python3.11_sdk:2.78.0 AS beam

FROM python:3.11.14-slim-bookworm AS runtime
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp earmark
COPY --from=build /opt/earmark /opt/earmark
# Only /tmp is written to. The inner loops come compiled, and Numba only insists on a folder.
ENV PATH=/opt/earmark/bin:$PATH \
    HOME=/tmp \
    EARMARK_CACHE=/tmp/earmark \
    NUMBA_CACHE_DIR=/tmp/numba
WORKDIR /tmp

# Dataflow's workers. The entry point starts Beam as the user earmark.
FROM runtime AS dataflow
COPY --from=beam /opt/apache/beam /opt/apache/beam
COPY infra/image/dataflow-entrypoint.sh /opt/
ENV RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
ENTRYPOINT ["/opt/dataflow-entrypoint.sh"]

# The command line, the lookup service, and Dask's scheduler and workers.
FROM runtime AS earmark
USER 10001:10001
EXPOSE 8000
ENTRYPOINT ["earmark"]
CMD ["--help"]
