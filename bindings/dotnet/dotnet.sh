#!/bin/bash
# Runs the .NET SDK: the one on the PATH if it is version 10 or later, and otherwise conda-forge's, which it installs
# into ~/.cache/tagward. It sends no telemetry, looks for no updates, and leaves no build server running.
#   dotnet.sh ARGUMENT...
set -euo pipefail
export DOTNET_CLI_TELEMETRY_OPTOUT=1 DOTNET_NOLOGO=1 DOTNET_GENERATE_ASPNET_CERTIFICATE=false \
  DOTNET_ADD_GLOBAL_TOOLS_TO_PATH=false DOTNET_CLI_WORKLOAD_UPDATE_NOTIFY_DISABLE=true \
  DOTNET_SKIP_WORKLOAD_INTEGRITY_CHECK=true DOTNET_SDK_VULNERABILITY_CHECK_DISABLE=true \
  NUGET_CERT_REVOCATION_MODE=offline DOTNET_LTTNG=0 \
  DOTNET_CLI_USE_MSBUILD_SERVER=0 MSBUILDDISABLENODEREUSE=1 UseSharedCompilation=false

if [[ $(dotnet --version 2>/dev/null) =~ ^[1-9][0-9]\. ]]; then exec dotnet "$@"; fi

version=10.0.401
folder=${XDG_CACHE_HOME:-$HOME/.cache}/tagward/dotnet-$version
export DOTNET_ROOT=$folder/lib/dotnet PATH=$folder/lib/dotnet:$PATH
mkdir -p "$(dirname "$folder")"
(
  # Another run may be installing it.
  flock 9
  [ "$("$DOTNET_ROOT/dotnet" --version 2>/dev/null)" != $version ] || exit 0
  command -v micromamba >/dev/null ||
    { echo "Put the .NET SDK 10 on the PATH, or install micromamba, with which this script fetches it."; exit 1; }
  echo "Installing the .NET SDK $version into $folder"
  rm -rf "$folder"
  micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "dotnet-sdk=$version"
) 9>"$folder.lock" >&2
exec "$DOTNET_ROOT/dotnet" "$@"
