#!/usr/bin/env bash
# Install, then run torchgpd with these arguments; without any, fit the airfoil example.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # The install skips compiling, so the first import has to keep its work.
root=$(dirname "$0")/..
bash "$root/scripts/setup.sh" botorch
[ $# -gt 0 ] || set -- fit "$root/configs/airfoil_auto.toml"
exec "$root/.venv/bin/torchgpd" "$@"
