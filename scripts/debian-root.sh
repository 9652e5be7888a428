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

# apt_source LABEL: where this machine's apt gets the archive with that label.
apt_source() {
    # shellcheck disable=SC2016
    apt-get indextargets --format '$(REPO_URI)' "Label: $1" | sed -n '1s|/*$||p'
}

# unpack_debian FOLDER SUITE ARCHITECTURE "MODULE..." PACKAGE...: Debian with those packages, and an initramfs with only
# those kernel modules. A package may be named as NAME/SUITE-backports. They come from this machine's mirrors, or from
# those that RMM_MIRROR and RMM_SECURITY_MIRROR name. The result is kept in target/roots for a week, since making it is
# slow.
unpack_debian() {
    local folder=$1 suite=$2 architecture=$3 modules=$4 tar mirror security sources
    shift 4
    tar=$roots/$suite-$architecture-$(echo "$modules $*" | sha256sum | cut -c1-12).tar
    install_packages arch-test mmdebstrap
    if [ -z "$(find "$tar" -mtime -7 2>/dev/null)" ]; then
        update_package_lists
        # An older one lacks the keys of newer releases.
        apt_get install debian-archive-keyring
        mirror=${RMM_MIRROR:-$(apt_source Debian)}
        [ -n "$mirror" ] || { echo "This machine has no Debian mirror; name one in RMM_MIRROR." >&2 && return 1; }
        security=${RMM_SECURITY_MIRROR:-$(apt_source Debian-Security)}
        [ -n "$security" ] ||
            { echo "This machine has no mirror of Debian's security updates; name one in RMM_SECURITY_MIRROR." >&2 && return 1; }
        sources=("deb $mirror $suite main non-free-firmware" "deb $security $suite-security main")
        [[ $* != *"/$suite-backports"* ]] || sources+=("deb $mirror $suite-backports main")
        mkdir -p "$roots"
        echo "Making a Debian root for $architecture" >&2
        # shellcheck disable=SC2016
        in_architecture "$architecture" mmdebstrap --mode root --variant apt --architectures "$architecture" --format tar \
            --include "$*" --skip check/qemu \
            --essential-hook 'mkdir -p "$1"/boot/firmware "$1"/usr/share/initramfs-tools/modules.d "$1"/etc/initramfs-tools/conf.d' \
            --essential-hook 'printf "MODULES=list\nRESUME=none\n" >"$1/etc/initramfs-tools/conf.d/small"' \
            --essential-hook "printf '%s\n' $modules >\"\$1/usr/share/initramfs-tools/modules.d/small\"" \
            --customize-hook 'rm "$1/etc/apt/sources.list" "$1/etc/resolv.conf"' \
            "$suite" "$tar.new" "${sources[@]}" >"$tar.log" 2>&1 || { tail -n 30 "$tar.log" >&2 && return 1; }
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

# unpack_backport FOLDER PACKAGE: unpacks the package's backport to Debian 12, and installs what Debian 12's own needs.
unpack_backport() {
    local private
    update_package_lists
    install_dependencies "$2"
    mapfile -t private < <(private_lists amd64 "$1/lists")
    echo "deb ${RMM_MIRROR:-$(apt_source Debian)} bookworm-backports main" >"$1/sources.list"
    private+=("-oDir::Etc::SourceList=$1/sources.list" -oDir::Etc::SourceParts=/dev/null)
    apt-get "${private[@]}" update -qq
    unpack_packages "$1" "${private[@]}" "$2"
}
