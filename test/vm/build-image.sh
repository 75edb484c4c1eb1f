#!/bin/bash
# Builds the test machine into the folder $1: `disk`, `kernel` and `initrd`. The packages come from the
# Debian release and apt sources of this computer. outboxd's package is on a second disk, made for each run.
set -euo pipefail

out=$1
tree=$out/tree
trap 'rm -rf --one-file-system "$tree"' EXIT

system=(linux-image-amd64 systemd-sysv udev dbus-user-session libpam-systemd qemu-guest-agent)
tools=(libatomic1 libstdc++6 procps tzdata)
file_systems=(cifs-utils dosfstools e2fsprogs exfatprogs nfs-kernel-server samba)

release=$(. /etc/os-release && echo "$VERSION_CODENAME")
sources=$(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Origin: Debian' | sort -u)
if [[ -z $sources ]]; then
  echo 'apt knows no Debian source. Use Debian, and run `apt-get update` first.' >&2
  exit 1
fi

# The initial RAM disk is unpacked at every boot, so it holds only what finds the root disk.
mmdebstrap --mode=root --variant=apt --include="${system[*]} ${tools[*]} ${file_systems[*]}" \
  --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
  --setup-hook='mkdir -p "$1/etc/initramfs-tools/conf.d"' \
  --setup-hook='echo MODULES=list >"$1/etc/initramfs-tools/conf.d/small"' \
  --setup-hook='mkdir -p "$1/usr/share/initramfs-tools/modules.d"' \
  --setup-hook='printf "%s\n" virtio_pci virtio_blk crc32c_generic ext4 >"$1/usr/share/initramfs-tools/modules.d/root"' \
  "$release" "$tree" - <<<"$sources"

echo testvm >"$tree/etc/hostname"
printf '127.0.0.1 %s\n' localhost testvm >"$tree/etc/hosts"
rm -f "$tree/etc/resolv.conf"
printf '%s\n' '/dev/vda / ext4 defaults 0 1' '/dev/vdb /usr/local ext4 ro 0 0' >"$tree/etc/fstab"

# Tests start the file servers when they need them, and no timer may compete with a test.
systemctl --root="$tree" disable nfs-server nfs-client.target nmbd samba-ad-dc smbd e2scrub_reap
rm -f "$tree"/etc/systemd/system/timers.target.wants/*

mv "$tree"/boot/vmlinuz-* "$out/kernel"
mv "$tree"/boot/initrd.img-* "$out/initrd"
mkfs.ext4 -q -d "$tree" "$out/disk" 6G
