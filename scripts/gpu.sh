#!/usr/bin/env bash
# Run the CUDA tests, a table and the benchmarks on an NVIDIA GPU: gpu.sh [tests | table | benchmarks]
# The table times the Triton kernels beside the PyTorch path and GPyTorch.
# TORCH_INDEX_URL names a source of PyTorch other than PyPI, as for an older driver.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # The install skips compiling, so the first import has to keep its work.

refuse() {
    echo "gpu.sh: $*" >&2
    exit 1
}

what=${1:-all}
[[ $what =~ ^(all|tests|table|benchmarks)$ ]] ||
    refuse "give tests, table, benchmarks or nothing, not '$what'."
[[ $(nvidia-smi --list-gpus 2>/dev/null) == *"GPU "[0-9]* ]] ||
    refuse "this needs an NVIDIA GPU, and nvidia-smi lists none. Nothing was installed or run."
cd "$(dirname "$0")/.."

# Its own environment, as the PyTorch in .venv may be a build for CPUs.
python=.venv-gpu/bin/python
[ -x $python ] || "${PYTHON:-python3}" -m venv .venv-gpu
pip=("$python" -m pip install --quiet --disable-pip-version-check --no-compile)
torch_has() { $python -c "import sys, torch; sys.exit(not ($1))" 2>/dev/null; }

if ! torch_has 'torch.cuda.is_available()'; then
    echo "Installing PyTorch for CUDA into .venv-gpu; it takes several GB." >&2
    "${pip[@]}" --force-reinstall ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} \
        "$(grep '^torch==' scripts/constraints.txt)"
fi
advice="Set TORCH_INDEX_URL to the index that pytorch.org gives for your CUDA version."
torch_has 'torch.version.cuda' || refuse "pip installed a PyTorch without CUDA. $advice"
torch_has 'torch.cuda.is_available()' ||
    refuse "PyTorch cannot use the GPU; the driver may be too old for this build. $advice"

wants() { [[ $what = all || $what = "$1" ]]; }

extras=test
if wants benchmarks; then
    extras=test,bench
fi
"${pip[@]}" --constraint scripts/constraints.txt --editable ".[$extras]"
$python -c 'import torch; print("torch", torch.__version__, "on", torch.cuda.get_device_name())'

if wants tests; then
    $python -m pytest -q --slow --device cuda
fi
if wants table; then
    $python scripts/gpu_table.py --device cuda
fi
if wants benchmarks; then
    $python scripts/benchmark.py --device cuda
    $python scripts/scale.py --device cuda
fi
