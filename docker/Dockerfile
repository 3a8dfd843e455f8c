# From the repository's root:
#   docker build -f docker/Dockerfile --build-arg SCALAR=real -t rbfenicsx .
#   docker run --rm -it --shm-size 1g -p 127.0.0.1:8888:8888 rbfenicsx
ARG BASE=debian:trixie-slim
FROM ${BASE}

# FFCx and the online kernel compile C at run time. Debian drops old versions, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv \
    && useradd --create-home --uid 1000 user
ENV PATH=/opt/venv/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# "real" or "complex".
ARG SCALAR=real
# For a build with no index: --build-arg PIP_NO_INDEX=1, and a mounted folder of wheels.
ARG PIP_NO_INDEX=0
ARG PIP_FIND_LINKS=
COPY pyproject.toml README.md LICENSE /opt/source/
COPY rbfenicsx /opt/source/rbfenicsx
RUN case "$SCALAR" in real | complex) ;; *) echo "SCALAR must be real or complex" >&2; exit 1 ;; esac \
    && pip install --no-cache-dir "/opt/source[$SCALAR,notebook]" \
    && rm -rf /opt/source

COPY --chown=user demos /home/user/demos
COPY --chown=user notebooks /home/user/notebooks
USER 1000
WORKDIR /home/user
EXPOSE 8888
# JupyterLab makes a token and prints it. It listens on all of the container's addresses, so
# publish the port to 127.0.0.1 only.
CMD ["jupyter", "lab", "--ip=0.0.0.0", "--no-browser"]
