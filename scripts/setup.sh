#!/usr/bin/env bash
# Makes .venv with Python 3.12 or later, and installs the project there with its development tools.
set -euo pipefail
cd "$(dirname "$0")/.."

suitable() {
  "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

candidates() {
  printf '%s\n' python3.12 python3.13 python3.14 python3 python
  for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do echo "$python"; done
}

find_python() {
  if [ -n "${PYTHON:-}" ]; then
    suitable "$PYTHON" && echo "$PYTHON"
    return
  fi
  while IFS= read -r python; do
    if suitable "$python"; then echo "$python" && return; fi
  done < <(candidates)
  command -v uv >/dev/null || return 1
  uv python find '>=3.12' 2>/dev/null || { uv python install 3.12 >&2 && uv python find '>=3.12'; }
}

if ! suitable .venv/bin/python; then
  if ! python=$(find_python); then
    cat >&2 <<'MESSAGE'
nonignorable needs Python 3.12 or later, with its venv module, and none was found.
Install one in any of these ways, then run this again:
  uv python install 3.12
  pyenv install 3.12
  your system's packages, such as python3.12 and python3.12-venv
If you have one somewhere else, name it: PYTHON=/path/to/python make demo
MESSAGE
    exit 1
  fi
  "$python" -m venv --clear .venv
fi
echo "Installing into .venv with $(.venv/bin/python --version)" >&2
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
touch .venv/installed
