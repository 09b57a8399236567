# shellcheck shell=bash
# Debian 12's own kernel and systemd under qemu, for the scripts that source this and set `repo`.
#
# The machine has no network. Making its disk needs root and apt; nothing is installed here.
# The system is kept in target/debian-vm for the next run.

work=$(realpath -m "${CARGO_TARGET_DIR:-${repo:?}/target}")/debian-vm
host=$work/host guest=$work/guest
PATH=$PATH:/usr/sbin:/sbin
guest_packages=systemd,systemd-sysv,udev,dbus,kmod,iproute2,iputils-ping,procps,bird2,needrestart

((EUID == 0)) || { echo "${0##*/}: debootstrap needs root" >&2; exit 1; }

apt_get() {
    apt-get -qq -o "Dir::State::Lists=$work/apt/lists" -o "Dir::Cache=$work/apt/cache" \
        -o APT::Sandbox::User=root -o Debug::NoLocking=true -c "$work/apt/conf" "$@"
}

unpack_tools() {
    local deb
    mkdir -p "$work"/apt/{lists,cache/archives}/partial "$host"
    # The machine's own hooks would clean its package cache and wake its services.
    printf '#clear APT::Update::%s;\n' Pre-Invoke Post-Invoke Post-Invoke-Success >"$work/apt/conf"
    apt_get update || true
    apt_get install --yes --download-only --reinstall --no-install-recommends --target-release bookworm \
        qemu-system-x86 qemu-system-common qemu-system-data debootstrap linux-image-cloud-amd64
    for deb in "$work"/apt/cache/archives/*.deb; do
        dpkg-deb --extract "$deb" "$host"
    done
}

make_system() {
    local mirror kernel
    # shellcheck disable=SC2016
    mirror=$(apt_get indextargets --format '$(REPO_URI)' 'Codename: bookworm' 'Origin: Debian' | sed -n 1p)
    rm -rf "$guest"
    DEBOOTSTRAP_DIR=$host/usr/share/debootstrap "$host/usr/sbin/debootstrap" --variant=minbase \
        "--include=$guest_packages" bookworm "$guest" "$mirror" >"$work/debootstrap.log"
    kernel=$(ls "$host/lib/modules")
    cp -a "$host/lib/modules" "$guest/usr/lib/"
    chroot "$guest" depmod "$kernel"
    rm -f "$guest"/var/cache/apt/archives/*.deb "$guest/etc/systemd/system/multi-user.target.wants/bird.service"
    touch "$work/ready"
}

# Runs the script FOLDER/run with bash, as /job/run, and keeps what it prints in $work/console.
boot_with() {
    local folder=$1 mebibytes=$2
    [[ -e $work/ready ]] || { unpack_tools; make_system; }
    rm -rf "$guest/job" "$work/disk"
    cp -r "$folder" "$guest/job"
    cp "$repo/packaging/debian-vm.service" "$guest/etc/systemd/system/job.service"
    mke2fs -q -t ext4 -d "$guest" "$work/disk" 2G >/dev/null

    LD_LIBRARY_PATH=$host/usr/lib/x86_64-linux-gnu:$host/lib/x86_64-linux-gnu QEMU_MODULE_DIR=$host/usr/lib/x86_64-linux-gnu/qemu \
        timeout 3600 "$host/usr/bin/qemu-system-x86_64" -L "$host/usr/share/qemu" -L "$host/usr/share/seabios" \
        -accel tcg -smp 2 -m "$mebibytes" -nic none -snapshot -no-reboot -display none -vga none -serial stdio \
        -drive "file=$work/disk,format=raw,if=none,id=disk" -device nvme,drive=disk,serial=job \
        -kernel "$host"/boot/vmlinuz-* \
        -append 'root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=1 systemd.unit=job.service systemd.show_status=0' \
        </dev/null | tee "$work/console"
}
