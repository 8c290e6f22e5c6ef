#!/usr/bin/env bash
# Run the CUDA tests, then the benchmarks, on an NVIDIA GPU: gpu.sh [tests | benchmarks]
# TORCH_INDEX_URL names a source of PyTorch other than PyPI, as for an older driver.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # The install skips compiling, so the first import has to keep its work.

refuse() {
    echo "gpu.sh: $*" >&2
    exit 1
}

what=${1:-all}
[[ $what =~ ^(all|tests|benchmarks)$ ]] || refuse "give tests, benchmarks or nothing, not '$what'."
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

extras=test
[ "$what" = tests ] || extras=test,bench
"${pip[@]}" --constraint scripts/constraints.txt --editable ".[$extras]"
$python -c 'import torch; print("torch", torch.__version__, "on", torch.cuda.get_device_name())'

if [ "$what" != benchmarks ]; then
    $python -m pytest -q --slow --device cuda
fi
if [ "$what" != tests ]; then
    $python scripts/benchmark.py --device cuda
    $python scripts/scale.py --device cuda
fi
