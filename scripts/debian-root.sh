# shellcheck shell=bash
# Debian systems in a folder, for the card image and for guests. Source it after common.sh, as root.

roots=$PWD/target/roots

# in_architecture ARCHITECTURE COMMAND...: runs a command that starts programs of that architecture, with mounts of
# its own. Where the machine cannot run those, QEMU does. It is registered in a user namespace, which takes
# Linux 6.7 and leaves the machine as it is.
in_architecture() {
    local architecture=$1 holder status=0
    shift
    if arch-test "$architecture" >/dev/null; then
        unshare --mount "$@"
        return
    fi
    # shellcheck disable=SC2154
    [ -x "$tools/qemu/usr/bin/qemu-aarch64-static" ] || unpack_qemu qemu-user-static
    unshare --user sleep infinity &
    holder=$!
    while [ "$(readlink "/proc/$holder/ns/user")" = "$(readlink /proc/self/ns/user)" ]; do sleep 0.1; done
    echo '0 0 65536' | tee "/proc/$holder/uid_map" >"/proc/$holder/gid_map"
    # shellcheck disable=SC2016
    nsenter --user --target "$holder" unshare --mount --pid --fork --mount-proc bash -c '
        mount -t binfmt_misc none /proc/sys/fs/binfmt_misc ||
            { echo "This kernel is older than 6.7, so install qemu-user-static and binfmt-support." >&2; exit 1; }
        rule=$(grep -v "^#" "$0/usr/lib/binfmt.d/qemu-aarch64.conf" | cut -d: -f1-6)
        echo "$rule:$0/usr/bin/qemu-aarch64-static:F" >/proc/sys/fs/binfmt_misc/register && exec "$@"
    ' "$tools/qemu" "$@" || status=$?
    kill "$holder"
    return $status
}

# unpack_debian FOLDER ARCHITECTURE "MODULE..." PACKAGE...: Debian 12 with those packages, and an initramfs with only
# those kernel modules. It comes from this machine's mirror or the one that RMM_MIRROR names, and is kept in target/roots
# for a week, since making it is slow.
unpack_debian() {
    local folder=$1 architecture=$2 modules=$3 tar mirror
    shift 3
    tar=$roots/$architecture-$(echo "$modules $*" | sha256sum | cut -c1-12).tar
    install_packages arch-test mmdebstrap
    if [ -z "$(find "$tar" -mtime -7 2>/dev/null)" ]; then
        update_package_lists
        # shellcheck disable=SC2016
        mirror=${RMM_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)}
        [ -n "$mirror" ] || { echo "This machine has no Debian mirror; name one in RMM_MIRROR." >&2 && return 1; }
        mirror=${mirror%/}
        mkdir -p "$roots"
        echo "Making a Debian root for $architecture" >&2
        # shellcheck disable=SC2016
        in_architecture "$architecture" mmdebstrap --mode root --variant apt --architectures "$architecture" --format tar \
            --include "$*" --skip check/qemu \
            --essential-hook 'mkdir -p "$1"/boot/firmware "$1"/usr/share/initramfs-tools/modules.d "$1"/etc/initramfs-tools/conf.d' \
            --essential-hook 'printf "MODULES=list\nRESUME=none\n" >"$1/etc/initramfs-tools/conf.d/small"' \
            --essential-hook "printf '%s\n' $modules >\"\$1/usr/share/initramfs-tools/modules.d/small\"" \
            --customize-hook 'rm "$1/etc/apt/sources.list" "$1/etc/resolv.conf"' \
            bookworm "$tar.new" "deb $mirror bookworm main non-free-firmware" \
            "deb $mirror-security bookworm-security main" >"$tar.log" 2>&1 || { tail -n 30 "$tar.log" >&2 && return 1; }
        mv "$tar.new" "$tar"
    fi
    mkdir -p "$folder"
    tar --extract --file "$tar" --directory "$folder" --numeric-owner --xattrs --xattrs-include '*' --exclude './dev/?*'
}

# in_root FOLDER ARCHITECTURE COMMAND...
in_root() {
    local folder=$1 architecture=$2
    shift 2
    # shellcheck disable=SC2016
    in_architecture "$architecture" sh -c 'mount --rbind /dev "$0/dev" && mount --rbind /proc "$0/proc" &&
        exec env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 chroot "$0" "$@"' "$folder" "$@"
}
