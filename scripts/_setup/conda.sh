# Make a conda environment from conda-forge alone, and leave the user's own conda set-up as it is.
#
#   conda.sh                        prints the tool that would do it, and fails if there is none
#   conda.sh PREFIX SCRATCH SPEC... makes PREFIX. The caller deletes SCRATCH, which takes the downloads.
#
# This is shell because launch.sh needs it on a machine without Python.
set -eu

# An initialised shell has these tools as functions, which a script does not inherit, and names them in variables.
tool=
for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    if [ -n "$name" ] && tool=$(command -v "$name") && [ -x "$tool" ]; then break; fi
    tool=
done
[ -n "$tool" ] || exit 1
if [ $# -eq 0 ]; then
    printf '%s\n' "$tool"
    exit
fi

prefix=$1 scratch=$2
shift 2
mkdir -p -- "$scratch/packages" "$scratch/home/.conda" "$scratch/home/.mamba"

# mamba and micromamba cannot be kept from listing the environment in ~/.conda, so the tool gets a home folder of its
# own. It still reads the user's configuration there, for proxies, certificates and mirrors.
for name in .condarc .mambarc .netrc .config .conda/.condarc .conda/condarc .conda/condarc.d .mamba/.mambarc; do
    if [ -e "${HOME:-}/$name" ]; then ln -s -- "${HOME:-}/$name" "$scratch/home/$name"; fi
done
unset CONDA_CHANNELS MAMBA_CHANNELS
export HOME="$scratch/home" XDG_CACHE_HOME="$scratch/cache" CONDA_PKGS_DIRS="$scratch/packages"
export CONDA_ALWAYS_SOFTLINK=false MAMBA_ALWAYS_SOFTLINK=false # Links into the downloads would dangle.
case ${tool##*/} in
    conda) set -- --no-default-packages "$@" ;;
esac
exec "$tool" create --yes --prefix "$prefix" --override-channels --channel conda-forge "$@"
