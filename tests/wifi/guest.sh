# shellcheck shell=bash
# Builds and boots the QEMU guest that has the emulated radios. Source it after `scripts/setup`.
#
# The guest runs from its initramfs, and has no disk, network card or directory of the host.

guest_directory=${HOPVINE_WIFI_GUEST:-$HOPVINE_TEST_TOOLS/wifi-guest}
guest_kernel_package=linux-image-6.12-amd64
guest_packages=(dbus hostapd iproute2 iputils-ping iw kmod libpam-systemd network-manager nftables procps
  rfkill socat tcpdump wireless-regdb wpasupplicant)
# The directories and files of the kernel package that the guest gets, as patterns for tar.
guest_kernel_files=('./boot/vmlinuz-*' './lib/modules/*/modules.*' '*/kernel/crypto' '*/kernel/lib'
  '*/kernel/net/'{mac80211,netfilter,rfkill,wireless} '*/kernel/net/ipv?/netfilter'
  '*/kernel/drivers/net/'{tun.ko.xz,veth.ko.xz,wireless/virtual})

# unpack_kernel PACKAGE_FILE ROOT: unpacks the modules into ROOT, and the kernel beside it.
unpack_kernel() {
  dpkg-deb --fsys-tarfile "$1" |
    tar --extract --directory "$2" --keep-directory-symlink --wildcards "${guest_kernel_files[@]}"
  mv "$2"/boot/vmlinuz-* "$2/../vmlinuz"
  depmod --basedir "$2" "$(basename "$2"/lib/modules/*)"
}

# Writes the directory $1 to standard output as an initramfs archive.
write_archive() {
  (cd "$1" && find . -print0 | cpio --null --create --format=newc --quiet)
}

build_guest() {
  [ ! -e "$guest_directory/root.cpio" ] || return 0
  install_packages cpio debootstrap kmod
  refresh_lists debootstrap
  local mirror image_package
  # shellcheck disable=SC2016 # apt's own variable
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
  image_package=$(apt-cache depends "$guest_kernel_package" | sed -n 's/^ *Depends: //p' | head -n 1)
  mkdir -p "$guest_directory"
  (
    cd "$guest_directory" || exit
    as_root rm -rf --one-file-system root
    apt_get download -qq -o APT::Sandbox::User=root "$image_package"
    as_root unshare --mount debootstrap --variant=minbase --include="$(IFS=,; echo "${guest_packages[*]}")" \
      bookworm root ${mirror:+"$mirror"} >/dev/null
    as_root chown -R "$(id -u)" root
    unpack_kernel "$image_package"_*.deb root
    rm -rf root/usr/share/{doc,info,locale,man,zoneinfo} root/var/{cache,lib}/apt root/usr/lib/*/{gconv,perl-base}
    write_archive root >root.cpio.partial
    mv root.cpio.partial root.cpio
    rm -rf root "$image_package"_*.deb
  )
}

# run_guest PROGRAM SCENARIO: runs the script SCENARIO in a new guest that has PROGRAM installed as
# `hopvine`. Prints the scenario's output, and fails unless the scenario succeeded.
#
# `-icount` derives the guest's clock from its instruction count, at one instruction per nanosecond,
# and skips idle time. Times measured in the guest therefore do not depend on the host's load.
run_guest() {
  local program=$1 scenario=$2 run_directory exit_status
  run_directory=$(mktemp -d)
  install -D "$program" "$run_directory/overlay/usr/bin/hopvine"
  strip "$run_directory/overlay/usr/bin/hopvine"
  install tests/wifi/init.sh "$run_directory/overlay/init"
  install -m 644 tests/wifi/lab.sh "$run_directory/overlay/lab.sh"
  install -D -m 644 --target-directory "$run_directory/overlay/usr/lib/systemd/system" packaging/*.service
  install -m 644 "$scenario" "$run_directory/overlay/scenario.sh"
  { cat "$guest_directory/root.cpio" && write_archive "$run_directory/overlay"; } >"$run_directory/initramfs"
  timeout --foreground "${HOPVINE_WIFI_TIMEOUT:-1200}" qemu-system-x86_64 -nodefaults -nic none -display none \
    -accel tcg -icount shift=0,sleep=off -rtc clock=vm -cpu qemu64,+rdrand -smp 1 -m 1536M -no-reboot \
    -kernel "$guest_directory/vmlinuz" -initrd "$run_directory/initramfs" \
    -append 'console=ttyS0 loglevel=1 panic=-1 mitigations=off cryptomgr.notests tsc=reliable init_on_alloc=0' \
    -serial stdio -serial "file:$run_directory/exit-status" </dev/null | sed -u 's/\r$//' || true
  exit_status=$(tr -cd 0-9 <"$run_directory/exit-status")
  rm -rf "$run_directory"
  [ "$exit_status" = 0 ]
}
