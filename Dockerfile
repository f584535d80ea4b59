# One image for every role. orchestrator/docker/image.py has the same text, for use without a checkout.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

# The dependencies come first, so that a change of the sources rebuilds in seconds.
COPY constraints.txt /opt/constraints.txt
RUN pip install --no-cache-dir --constraint /opt/constraints.txt docker h5py jinja2 matplotlib msgspec numpy psutil pydantic pyyaml pyzmq rich scipy starlette tomli-w typer uvicorn

# What a scheme needs besides, as arguments of `pip install`. AIRBED_PACKAGES sets it.
ARG PACKAGES=""
RUN set -f; [ -z "$PACKAGES" ] || pip install --no-cache-dir --constraint /opt/constraints.txt $PACKAGES

ENV PYTHONPATH=/opt/airbed PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
CMD ["python", "-P", "-m", "airbed", "--help"]
COPY . /opt/airbed
RUN cd /opt/airbed && find airbed airlink channel_server nodes orchestrator -type f ! -name '*.*' -delete \
    && python -m compileall -q /opt/airbed && chmod -R a+rX /opt/airbed
