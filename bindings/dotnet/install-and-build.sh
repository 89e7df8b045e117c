#!/bin/bash
# Makes a new console project as a user would, installs the package from a local folder, and builds it into FOLDER/out.
#   install-and-build.sh PACKAGE_FOLDER FOLDER SOURCE_FILE...
set -euo pipefail
here=$(realpath "$(dirname "$0")") packages=$(realpath -e "$1") folder=$2
shift 2
dotnet() { "$here/dotnet.sh" "$@"; }
# NuGet would otherwise reuse an earlier package of the same version.
export NUGET_PACKAGES=$folder/packages

dotnet new console --no-restore --no-update-check --name App --output "$folder/App" >/dev/null
rm "$folder/App/Program.cs"
cp "$@" "$here/nuget.config" "$folder/App"
cd "$folder/App"
dotnet nuget add source "$packages" --name local --configfile nuget.config >/dev/null
said=$(dotnet add package Tagward --prerelease) || { echo "$said" >&2; exit 1; }
dotnet build --no-restore --configuration Release --verbosity quiet -warnaserror --output "$folder/out" >&2
