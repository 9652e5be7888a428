#!/bin/sh
# Downloads every file of a cartridge with curl, as a user would script it. It erases nothing.
set -eu

if [ $# -ne 3 ]; then
    echo "usage: $0 HOST PORT OUT" >&2
    exit 2
fi
# The user name has a colon, which --user would take for the start of the password.
url="ftp://IRIG%3ACH10:RMM%3AFTP@$1:$2"
out=$3

fetch() {
    curl --silent --show-error --globoff --connect-timeout 20 --speed-limit 1 --speed-time 20 "$@"
}

percent_encode() {
    printf '%s' "$1" | od -An -v -tx1 | tr -d '\n' | tr ' ' '%'
}

mkdir -p "$out"
names=$(fetch --list-only "$url/")
while IFS= read -r name; do
    if [ -n "$name" ]; then
        fetch --output "$out/$name" "$url/$(percent_encode "$name")"
    fi
done <<END
$names
END
