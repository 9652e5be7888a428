# shellcheck shell=bash
# Shared by the scripts here, which source it from the top of the repository.

tools=$PWD/target/tools
export PATH=$tools/python/bin:$tools/qemu/usr/bin:$PATH:/usr/sbin:/sbin
QEMU_MODULE_DIR=$tools/qemu/usr/lib/$(uname -m)-linux-gnu/qemu
export QEMU_MODULE_DIR

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "This needs root, and there is no sudo: $*" >&2
        return 1
    fi
}

update_package_lists() {
    [ -n "${lists_are_fresh:-}" ] || as_root apt-get update -qq
    lists_are_fresh=1
}

apt_get() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get --yes -qq --no-install-recommends "$@" >/dev/null
}

install_packages() {
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    if [ ${#missing[@]} -gt 0 ]; then
        echo "Installing ${missing[*]}" >&2
        update_package_lists
        apt_get install "${missing[@]}"
    fi
}
