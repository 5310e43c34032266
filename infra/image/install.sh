#!/bin/sh
# Installs a wheel of the checkout, with pinned dependencies, into a virtual environment, and
# compiles its inner loops there for every class of processor.
# Usage, from the checkout's top: infra/image/install.sh VENV EXTRAS [PIP_OPTION...]
set -eu
venv=$1 extras=$2
shift 2
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT
pip() { "$venv/bin/python" -m pip --quiet --disable-pip-version-check "$@"; }

# Annoy's own flags, less the -march=native that would tie it to this machine's processor.
# No cache, which may hold a wheel that was built with that flag.
ANNOY_COMPILER_ARGS=-O3,-std=c++14,-fpermissive,-ffast-math,-fno-associative-math,-DANNOYLIB_MULTITHREADED_BUILD \
    pip install --no-cache-dir --constraint constraints.txt annoy

pip wheel --no-deps --wheel-dir "$wheels" .
pip uninstall --yes earmark 2> /dev/null
pip install --constraint constraints.txt --constraint infra/image/constraints.txt "$@" \
    "$(echo "$wheels"/earmark-*.whl)[$extras]"
pip check
"$venv/bin/python" -P -m earmark.hashing.precompile
