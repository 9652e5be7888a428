# shellcheck shell=bash disable=SC2154
# Shared by the scripts that build for Windows or run the result. They source it after scripts/common.sh.

windows_triple=x86_64-pc-windows-gnu

# Makes `cargo --target $windows_triple` work, with rustup's standard library if that can be had.
prepare_windows_target() {
    has_rust_target "$windows_triple" && return
    local sysroot
    sysroot=$tools/windows-$(rustc --version | cut -d' ' -f2)
    if [ ! -e "$sysroot/complete" ]; then
        rustup target add "$windows_triple" 2>/dev/null && return
        build_windows_library "$sysroot"
    fi
    export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUSTFLAGS="--sysroot=$sysroot"
}

# Compiles the standard library for Windows into a sysroot of its own, from conda-forge's copy of its source.
build_windows_library() {
    local sysroot=$1 library libraries part
    command -v micromamba >/dev/null ||
        { echo "This needs \`rustup target add $windows_triple\`, or else micromamba." >&2 && return 1; }
    echo "Building Rust's standard library for Windows" >&2
    install_packages gcc-mingw-w64-x86-64-win32
    rm -rf "$sysroot"
    micromamba create --yes --quiet --no-deps --prefix "$sysroot" --channel conda-forge \
        "rust-src=$(rustc --version | cut -d' ' -f2)" >/dev/null
    library=$sysroot/lib/rustlib/src/rust/library
    libraries=$sysroot/lib/rustlib/$windows_triple/lib
    mkdir -p "$libraries"
    # Only this switch lets a stable compiler build its own library.
    RUSTC_BOOTSTRAP=1 __CARGO_DEFAULT_LIB_METADATA=sysroot RUSTFLAGS="-Zforce-unstable-if-unmarked -Cembed-bitcode=yes --cap-lints allow" \
        cargo build --quiet --release --manifest-path "$library/sysroot/Cargo.toml" --target "$windows_triple" \
        --target-dir "$sysroot/build" --features backtrace,panic-unwind
    cp "$sysroot/build/$windows_triple"/release/deps/*.{rlib,rmeta} "$libraries"
    for part in rsbegin rsend; do
        RUSTC_BOOTSTRAP=1 rustc --target "$windows_triple" --emit obj -o "$libraries/$part.o" "$library/rtstartup/$part.rs"
    done
    rm -rf "$sysroot/build"
    touch "$sysroot/complete"
}

# Builds rmm.exe, and prints its path. `prepare_windows_target` must have run.
build_for_windows() {
    install_packages gcc-mingw-w64-x86-64-win32
    cargo build --locked --release --quiet --package rmm --target "$windows_triple"
    echo "$PWD/target/$windows_triple/release/rmm.exe"
}

# Makes `wine` run programs in a prefix of our own. No server is left running, since its sockets would be in this
# network namespace.
prepare_wine() {
    install_packages gcc-mingw-w64-x86-64-win32 wine wine64
    export WINEPREFIX=$tools/wine WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml="
    export LANG=C.UTF-8 LC_ALL=C.UTF-8
    [ ! -e "$WINEPREFIX/complete" ] || return 0
    unshare --net sh -ec 'wine wineboot --init && wine winecfg -v win10 && wineserver --wait' >/dev/null 2>&1
    x86_64-w64-mingw32-gcc -shared -o "$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll" \
        tests/windows/wine/bcryptprimitives.c
    touch "$WINEPREFIX/complete"
}

# Runs a command beside a Wine server, in a network of their own. The server makes the sockets of every Windows program.
# As the reader of the guides, it may not bind the low ports.
with_wine() {
    local status=0
    # shellcheck disable=SC2016
    unshare --net sh -ec '
        ip link set lo up
        setpriv --bounding-set=-net_bind_service wineserver --persistent
        wine wineboot >/dev/null 2>&1
        exec timeout --foreground 1800 "$@"' - "$@" </dev/null || status=$?
    wineserver --kill
    wineserver --wait
    return $status
}
