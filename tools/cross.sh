#!/usr/bin/env bash
# Builds for another platform and tests there, in an emulator: cross.sh aarch64|mingw [pytest args]
# aarch64 needs Debian's g++-aarch64-linux-gnu and qemu-user.
# mingw needs g++-mingw-w64-x86-64-posix and wine64, and micromamba to fetch a Windows Python.
set -euo pipefail
cd "$(dirname "$0")/.."
target=$1 out=$PWD/build/$1
root=$out/root
shift
mkdir -p "$out"

fetch_aarch64() {
  mkdir -p "$out"/apt/{lists,archives}/partial
  local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
    -o Dir::State="$out/apt" -o Dir::State::status=/dev/null -o Dir::Cache="$out/apt")
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends python3.11 libpython3.11-dev libstdc++6
  for package in "$out"/apt/archives/*.deb; do dpkg -x "$package" "$root"; done
}

fetch_mingw() {
  micromamba create -qy -p "$root" --platform win-64 -c conda-forge python=3.11
  # Meson cannot follow Windows paths, and asks pkg-config only if this variable is set.
  echo "import sysconfig; sysconfig.get_config_vars()['LIBPC'] = '$out'" >"$root/Lib/sitecustomize.py"
}

case $target in
aarch64)
  system=linux cpu=aarch64 triple=aarch64-linux-gnu cxx=g++
  python="qemu-aarch64 -L $root $root/usr/bin/python3.11"
  cflags="-I$root/usr/include/python3.11 -idirafter $root/usr/include" libs=
  wheels=(--platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
  ;;
mingw)
  system=windows cpu=x86_64 triple=x86_64-w64-mingw32 cxx=g++-posix
  export WINEPREFIX=$out/wine WINEDEBUG=-all WINEDLLOVERRIDES=ucrtbase=n,b # Wine's own lacks cexp
  python="/usr/lib/wine/wine64 $root/python.exe"
  cflags="-I$root/include -DMS_WIN64" libs="-static $root/python311.dll"
  wheels=(--platform win_amd64 colorama)
  ;;
*) echo "unknown target: $target" >&2 && exit 2 ;;
esac

[ -d "$root" ] || "fetch_$target"
[ -d "$out/site" ] || pip install --quiet --target "$out/site" --only-binary :all: \
  --python-version 3.11 "${wheels[@]}" charset-normalizer cloudpickle dask hypothesis joblib \
  psutil pylops pytest pytest-timeout PyWavelets scipy threadpoolctl tqdm

printf '#!/bin/sh\nexec %s "$@"\n' "$python" >"$out/python"
chmod +x "$out/python"
printf 'Name: Python\nDescription:\nVersion: 3.11\nCflags: %s\nLibs: %s\n' "$cflags" "$libs" \
  >"$out/python-3.11.pc"
cat >"$out/cross.ini" <<END
[binaries]
cpp = '$triple-$cxx'
ar = '$triple-ar'
strip = '$triple-strip'
pkg-config = 'pkg-config'
python = '$out/python'
[properties]
pkg_config_libdir = '$out'
[host_machine]
system = '$system'
cpu_family = '$cpu'
cpu = '$cpu'
endian = 'little'
END

meson setup "$out/meson" --cross-file "$out/cross.ini" --prefix "$out" -Dpython.bytecompile=-1 \
  -Dpython.platlibdir="$out/site" -Dpython.purelibdir="$out/site"
meson install --quiet -C "$out/meson"
mkdir -p "$out/site/grahtp-0.dist-info" # where grahtp reads its version
printf 'Name: grahtp\nVersion: 0\n' >"$out/site/grahtp-0.dist-info/METADATA"
# Wine needs pipes for its standard streams.
: | PYTHONPATH=$out/site OPENBLAS_NUM_THREADS=1 "$out/python" -m pytest "${@:-tests/kernels}" 2>&1 | cat
