# Start the set-up code, which is written in Python, on a machine that may not have Python yet.
set -eu

if ! command -v python3 >/dev/null; then
    if [ "$(id -u)" -eq 0 ]; then as_root=env; else as_root=sudo; fi
    if ! command -v apt-get >/dev/null || ! command -v "$as_root" >/dev/null; then
        echo "error: python3 is needed. Install it, or activate a conda environment that has Psi4." >&2
        exit 1
    fi
    echo "==> Installing python3" >&2
    log=$(dirname -- "$0")/../../setup.log
    "$as_root" apt-get -qq update >>"$log" 2>&1 || true
    if ! "$as_root" env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends python3 >>"$log" 2>&1
    then
        tail -n 25 -- "$log" >&2
        echo "error: python3 could not be installed. The whole log is $log" >&2
        exit 1
    fi
fi

exec python3 -c '
import sys
if sys.version_info < (3, 8):
    sys.exit("error: python3 is older than 3.8. Activate a conda environment that has Psi4; see docs/install.md.")
sys.path[0] = sys.argv.pop(1)
from _setup.commands import main
main()' "$(dirname -- "$0")/.." "$@"
