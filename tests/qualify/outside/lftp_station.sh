#!/bin/sh
# Downloads every file of a cartridge with lftp's mirror, as a user would script it. It erases nothing.
set -eu

if [ $# -ne 3 ]; then
    echo "usage: $0 HOST PORT OUT" >&2
    exit 2
fi

mkdir -p "$3"
cd "$3"
exec lftp --norc -c "
    set cmd:fail-exit yes
    set net:timeout 20
    set net:max-retries 3
    set net:reconnect-interval-base 1
    set net:reconnect-interval-multiplier 1
    open -u IRIG:CH10,RMM:FTP -p $2 ftp://$1
    mirror . .
"
