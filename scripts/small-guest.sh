# shellcheck shell=bash
# shellcheck disable=SC2154
# Guests that are only Debian's kernel, BusyBox and a few programs in memory. Source it after common.sh, on amd64.

# small_root FOLDER ARCHITECTURE "MODULE..." PROGRAM...: a root with those kernel modules for modprobe, and those programs
# with their libraries. The kernel is put beside it, as FOLDER.kernel.
small_root() {
    local root=$1 architecture=$2 modules=$3 parts=$tools/guest-$2 kernel options=() file
    shift 3
    install_packages cpio kmod seabios
    [ -x "$tools/qemu/usr/bin/qemu-system-x86_64" ] || unpack_qemu qemu-system-x86 qemu-system-common qemu-system-data
    if [ ! -x "$parts/bin/busybox" ]; then
        mapfile -t options < <(private_lists "$architecture" "$parts/lists")
        apt-get "${options[@]}" update -qq
        kernel=$(apt-cache "${options[@]}" depends "linux-image-$architecture" | grep -o 'linux-image-[0-9].*' | sed -n 1p)
        unpack_packages "$parts" "${options[@]}" "$kernel" busybox-static
    fi
    kernel=$(basename "$parts"/lib/modules/*)
    [ -f "$parts/lib/modules/$kernel/modules.dep" ] || depmod --basedir "$parts" "$kernel"
    cp "$parts/boot/vmlinuz-$kernel" "$root.kernel"

    mkdir -p "$root"/{bin,dev,etc,proc,run/lock,sbin,sys,tmp,usr/bin,"lib/modules/$kernel"}
    echo 'root:x:0:0::/:/bin/sh' >"$root/etc/passwd"
    cp "$parts/bin/busybox" "$@" "$root/bin/"
    ln -s /bin/busybox "$root/sbin/modprobe"
    if [ "$architecture" = amd64 ]; then
        ldd "$@" | grep -o '/[^ ]*\.so[^ ]*' | sort -u | while read -r file; do install -D "$file" "$root/${file#"$tools/peers"}"; done
    else
        cp /usr/aarch64-linux-gnu/lib/{ld-linux-*,libc.so.6,libm.so.6,libgcc_s.so.1} "$root/lib/"
    fi
    # shellcheck disable=SC2086
    modprobe --dirname "$parts" --set-version "$kernel" --all --show-depends $modules | awk '$1 == "insmod" { print $2 }' |
        while read -r file; do install -D "$file" "$root/${file#"$parts"}"; done
    cp "$parts/lib/modules/$kernel"/modules.{builtin*,order} "$root/lib/modules/$kernel/"
    depmod --basedir "$root" "$kernel"
}

# Makes FOLDER.initramfs.
pack_root() {
    (cd "$1" && find . | cpio --quiet --create --format newc) >"$1.initramfs"
}
