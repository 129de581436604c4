# Sourced by the other scripts here: go to the root, and make environments under $envs.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
envs=${SABLE_CI_ENVS:-$PWD/.venv-ci}

export PYTHONPATH=$PWD
# Two checks run at once, and would otherwise each start a BLAS thread on every core.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# uv unpacks NVIDIA's gigabytes several times as fast as pip, and shares them among environments.
uv() {
  if [ ! -x "$envs/uv/bin/uv" ]; then
    "${PYTHON:-python3}" -m venv "$envs/uv"
    "$envs/uv/bin/python" -m pip install --quiet uv
  fi
  "$envs/uv/bin/uv" --quiet "$@"
}

# conda_environment NAME PACKAGE...
conda_environment() {
  if ! command -v micromamba >/dev/null; then
    echo "This check needs micromamba, for another Python or torch from conda-forge." >&2
    exit 1
  fi
  local prefix=$envs/$1
  shift
  [ -x "$prefix/bin/python" ] || micromamba create --quiet --yes -p "$prefix" -c conda-forge "$@"
}

# install NAME REQUIREMENT...: into that environment, which is made if need be.
install() {
  local prefix=$envs/$1
  shift
  [ -x "$prefix/bin/python" ] || uv venv --python "${PYTHON:-python3}" "$prefix"
  uv pip install --python "$prefix/bin/python" "$@"
}
