#!/usr/bin/env bash
# Install a requirement into a new environment, away from the checkout, and solve on 1 and 2 ranks.
# Usage: scripts/check-install.sh PYTHON 'pvi-dolfinx[wheels] @ URL'
set -euo pipefail
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"$1" -m venv "$folder/env"
cd "$folder"
env/bin/pip install --quiet "$2"
env/bin/pvi doctor
env/bin/pvi solve tent --plot tent.png
timeout 300 env/bin/mpirun -n 2 env/bin/pvi solve tent --json | grep '"ranks": 2'
