# Start the set-up code, which is written in Python, on a machine that may have only a conda tool.
set -eu

project=$(CDPATH= cd -- "$(dirname -- "$0")/../.." && pwd -P)
conda=$project/scripts/_setup/conda.sh
python=python3

if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 8))' 2>/dev/null; then
    own=$project/.psi4/python
    python=$own/bin/python
    if [ ! -e "$own/finished" ]; then
        if ! sh "$conda" >/dev/null; then
            echo "error: this needs Python 3.8 or later, or else micromamba, mamba or conda on PATH." >&2
            exit 1
        fi
        echo "==> Installing Python from conda-forge into $own" >&2
        rm -rf -- "$own" "$own-downloads" # An interrupted run leaves half-written packages in both.
        if ! sh "$conda" "$own" "$own-downloads" 'python>=3.10' </dev/null >>"$project/setup.log" 2>&1; then
            echo "error: Python could not be installed from conda-forge, and $project/setup.log says why." >&2
            exit 1
        fi
        rm -rf -- "$own-downloads"
        : >"$own/finished"
    fi
fi

exec "$python" -c '
import sys
sys.path[0] = sys.argv.pop(1)
from _setup.commands import main
main()' "$project/scripts" "$@"
