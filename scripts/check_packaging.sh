#!/usr/bin/env bash
# Install a built wheel and a git URL of HEAD, each in a clean environment, and fit a CSV with it.
# With --reuse, both borrow their dependencies from .venv, which takes seconds in place of minutes.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # The install skips compiling, so the first import has to keep its work.
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

python=$root/.venv/bin/python
git clone --quiet "$root" source
"$python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist ./source
cp source/configs/data/pedestal_synthetic.csv runs.csv
site='import sysconfig; print(sysconfig.get_path("purelib"))'

for package in dist/*.whl "git+file://$root"; do
    rm -rf env out
    "$python" -m venv --without-pip env
    pip=("$python" -m pip --python env/bin/python install --quiet --disable-pip-version-check --no-compile)
    if [ "${1:-}" = --reuse ]; then
        "${pip[@]}" --no-deps "$package"
        "$python" -c "$site" > "$(env/bin/python -c "$site")/dependencies.pth"
    else
        "${pip[@]}" "$(grep '^torch==' source/scripts/constraints.txt)"
        "${pip[@]}" "$package"
    fi
    test -f "$(env/bin/python -c "$site")/torchgpd/py.typed"
    env/bin/torchgpd fit runs.csv --target density --out out | tail -n 1
done
