# shellcheck shell=bash
# Shared by the scripts here, which source it from the top of the repository.

tools=$PWD/target/tools
export PATH=$tools/python/bin:$tools/qemu/usr/bin:$tools/peers/usr/sbin:$tools/peers/sbin:$PATH:/usr/sbin:/sbin
QEMU_MODULE_DIR=$tools/qemu/usr/lib/$(uname -m)-linux-gnu/qemu
export QEMU_MODULE_DIR
export RMM_AXE=$tools/node/node_modules/axe-core/axe.min.js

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

# A user who may not update them makes do with the lists that are there.
update_package_lists() {
    if [ -z "${lists_are_fresh:-}" ] && { [ "$(id -u)" = 0 ] || command -v sudo >/dev/null; }; then
        as_root apt-get update -qq
    fi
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

# Unpacks packages into a folder without installing them: unpack_packages FOLDER [APT OPTIONS] PACKAGE...
unpack_packages() {
    local folder=$1 debs deb
    shift
    debs=$(mktemp -d)
    chmod 777 "$debs"
    (cd "$debs" && apt-get download -qq "$@")
    mkdir -p "$folder"
    for deb in "$debs"/*.deb; do
        dpkg-deb --extract "$deb" "$folder"
    done
    rm -rf "$debs"
}

# private_lists ARCHITECTURE FOLDER: prints apt's options for package lists of their own, so that the machine does not gain an architecture.
private_lists() {
    mkdir -p "$2/partial"
    printf -- '-o%s\n' "APT::Architecture=$1" "APT::Architectures::=$1" "Dir::State::Lists=$2" Dir::State::Status=/dev/null \
        "Dir::Cache=$2" "APT::Sandbox::User=$(id -un)"
}

candidate() {
    apt-cache policy "$1" | awk '/Candidate:/ { print $2 }'
}

# Installs what a package depends on, but for QEMU's other packages.
install_dependencies() {
    local wanted plan
    wanted=$(apt-cache show "$1" | sed -n 's/^Depends: //p' | head -n 1 | tr ',' '\n' | grep -v qemu | paste -sd,)
    plan=$(apt-get --simulate --no-install-recommends satisfy "$wanted")
    if grep -q '^Inst ' <<<"$plan"; then
        apt_get satisfy "$wanted"
    fi
}

# Installing a server would start it on every interface.
unpack_peer() {
    update_package_lists
    install_dependencies "$1"
    unpack_packages "$tools/peers" "$1"
}

# QEMU's parts must match each other exactly. Private copies leave whatever version the machine has alone.
unpack_qemu() {
    local package version versioned=()
    update_package_lists
    version=$(candidate qemu-block-extra)
    for package in "$@"; do
        if [ "$package" = qemu-system-data ]; then
            versioned+=("$package=${version%+b*}")
        else
            versioned+=("$package=$version")
        fi
        [ "$package" = qemu-block-extra ] || [ "$package" = qemu-system-data ] || install_dependencies "$package=$version"
    done
    unpack_packages "$tools/qemu" "${versioned[@]}"
}

# The commit of the latest release, which RMM_RELEASE overrides.
release=${RMM_RELEASE:-8999187}

# Puts the release's source in a folder, in place of what that had but for its builds.
unpack_release() {
    mkdir -p "$1"
    find "$1" -mindepth 1 -maxdepth 1 ! -name target -exec rm -rf {} +
    git archive "$release" | tar --extract --directory "$1"
}

# Builds the release's program, and prints its path.
build_release() {
    local folder=$PWD/target/release-$release
    unpack_release "$folder"
    (cd "$folder" && cargo build --locked --release --quiet --package rmm) && echo "$folder/target/release/rmm"
}

# Fills `skips` with the harness's options that leave out the tests which this machine cannot run, and `notes` with why.
leave_out_what_cannot_run() {
    skips=() notes=()
    [ -n "${RMM_RECORDINGS:-}" ] || leave_out outside_data::recordings "RMM_RECORDINGS"
    [ -n "${RMM_VOLUME_READER:-}" ] || leave_out outside_data::recordings_come_back "RMM_VOLUME_READER"
    [ -n "${RMM_VOLUMES:-}" ] || leave_out outside_data::volumes "RMM_VOLUMES"
    [ -n "${RMM_CAPTURES:-}" ] || leave_out outside_data::captures "RMM_CAPTURES"
    [ -n "${RMM_RECORDINGS:-}" ] || leave_out real_recordings "RMM_RECORDINGS"
    [ -n "${RMM_CAPTURES:-}" ] || leave_out streams::captures "RMM_CAPTURES"
    [ "$(id -u)" = 0 ] || leave_out as_root "root"
    [ -n "${RMM_SLOW:-}" ] || leave_out slow_bugs_of_timeouts "four minutes, and RMM_SLOW=1"
    [ -n "${RMM_EXE:-}" ] || leave_out windows:: "Wine, and scripts/test-windows"
    can_see_unsynced_data || leave_out an_erase_before_the_copies_are_synced "Linux 6.5, and a TMPDIR on ext4, XFS or Btrfs"
}

can_see_unsynced_data() {
    printf '6.5\n%s\n' "$(uname -r)" | sort --version-sort --check=quiet &&
        [[ $(stat --file-system --format %T "${TMPDIR:-/tmp}") =~ ^(ext2/ext3|xfs|btrfs)$ ]]
}

leave_out() {
    skips+=(--skip "$1")
    notes+=("NOT RUN: the tests named *$1*, which need $2.")
}

# Succeeds if rustc has the standard library for a Rust target. If not, scripts/build uses $tools/rust/rustc for it.
has_rust_target() {
    [ -d "$(rustc --print sysroot)/lib/rustlib/$1" ]
}
