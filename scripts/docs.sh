#!/usr/bin/env bash
# Install, then build the manual as a site in build/site. Any warning is an error.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh docs
.venv/bin/sphinx-build --quiet --fail-on-warning docs build/site
echo "Open build/site/index.html"
