#!/usr/bin/env bash
# Install, then run the tests. Arguments go to pytest.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # The install skips compiling, so the first import has to keep its work.
cd "$(dirname "$0")/.."
bash scripts/setup.sh test
exec .venv/bin/python -m pytest -q --numprocesses auto --maxprocesses 8 --dist worksteal "$@"
