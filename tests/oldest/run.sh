#!/usr/bin/env bash
# Install every direct dependency at exactly its lower bound, and run the tests there. Arguments go to pytest.
# Tools without a bound, and whatever the dependencies need, are taken at their newest. It needs about 8 GB of disk.
set -euo pipefail
cd "$(dirname "$0")/../.."
venv=${OLDEST_VENV:-build/oldest}

# The oldest releases have wheels only for the oldest Python that we allow.
test -x "$venv/bin/python" || "${PYTHON:-python3.11}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet uv
"$venv/bin/python" tests/oldest/pins.py dev > "$venv/pins.txt"
"$venv/bin/uv" pip install --quiet --python "$venv/bin/python" --requirements "$venv/pins.txt" --editable .

test $# -gt 0 || set -- --numprocesses auto --maxprocesses 4 --dist worksteal
exec "$venv/bin/python" -m pytest -q "$@"
