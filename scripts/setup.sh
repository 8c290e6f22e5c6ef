#!/usr/bin/env bash
# Create .venv and install the checkout into it at the tested versions: setup.sh [extras, as test,lint]
set -euo pipefail
cd "$(dirname "$0")/.."

extras=${1:-}
# The stamp changes with the requirements, so that a later call with the same ones costs nothing.
stamp=".venv/installed-$extras-$(cat pyproject.toml scripts/constraints.txt | cksum | cut -d' ' -f1)"
[ -e "$stamp" ] && exit 0

if [ ! -x .venv/bin/python ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchgpd needs Python 3.11 or newer; name one with PYTHON=..." >&2
        exit 1
    fi
    "$python" -m venv .venv
fi
echo "Installing into .venv; this takes a few minutes the first time." >&2
pip=(.venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile)
"${pip[@]}" "$(grep '^torch==' scripts/constraints.txt)"
"${pip[@]}" --constraint scripts/constraints.txt --editable ".${extras:+[$extras]}"
touch "$stamp"
[[ ,$extras, == *,test,* ]] && extras_too=botorch || extras_too=
for extra in "" ${extras//,/ } $extras_too; do
    touch "${stamp/installed-$extras-/installed-$extra-}"
done
