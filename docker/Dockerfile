# From the top of the checkout:
#   docker build -f docker/Dockerfile -t fracdolfinx .
#   docker run --rm --shm-size=1g --user "$(id -u):$(id -g)" -v "$PWD:/case" fracdolfinx \
#       mpirun -n 2 fracdolfinx run case.toml --out results
ARG BASE=docker.io/library/debian:trixie-slim
FROM ${BASE}

# The compiler and the headers stay, because DOLFINx compiles forms as it runs.
# The graphics libraries are those that gmsh links to.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /tmp/source/
COPY fracdolfinx /tmp/source/fracdolfinx
# Behind a proxy with its own certificate, add: --secret id=pip_cert,src=CERTIFICATES
RUN --mount=type=secret,id=pip_cert \
    if [ -s /run/secrets/pip_cert ]; then export PIP_CERT=/run/secrets/pip_cert; fi \
    && python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --quiet "/tmp/source[dolfinx]" \
    && rm -rf /tmp/source

# Caches go to the home folder, which must serve whichever --user the container is given.
RUN useradd --uid 1000 --home-dir /home/frac --no-create-home frac \
    && install -d -m 1777 /home/frac \
    && install -d -o frac -g frac /case
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin HOME=/home/frac LANG=C.UTF-8
USER frac
WORKDIR /case
CMD ["fracdolfinx", "--help"]
