#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
# Runs in the root image before the manual's steps, and adds what the tests need.
set -euo pipefail

chmod 1777 /tmp /var/tmp
echo 'APT::Sandbox::User "root";' >/etc/apt/apt.conf.d/guest

# The harness gets its first answer when boot has finished, and its last as the power goes.
cat >/etc/systemd/system/qemu-agent.service <<'EOF'
[Unit]
DefaultDependencies=no
After=multi-user.target

[Service]
Environment=HOME=/root
WorkingDirectory=/root
# The kernel counts how long all tasks have waited for a disk.
ExecStartPre=cp /proc/pressure/io /proc/uptime /run/
ExecStart=sh -c 'exec qemu-agent guest /dev/vport*'

[Install]
WantedBy=multi-user.target
EOF
systemctl enable qemu-agent.service
# Emulated guests are slow enough without these.
systemctl mask getty.target timers.target

# The benchmark boots the same image from nbd, whose hook lays no overlay on it.
cat >/etc/initramfs-tools/scripts/local-bottom/nbd-overlay <<'EOF'
#!/bin/sh -e
[ "${1:-}" != prereqs ] && [ "$ROOT" = /dev/nbd0 ] || exit 0
modprobe overlay
cd /run/initramfs
mkdir image writable
mount -o move "$rootmnt" image
mount -t tmpfs -o mode=755 tmpfs writable
mkdir writable/upper writable/work
mount -t overlay -o lowerdir=image,upperdir=writable/upper,workdir=writable/work overlay "$rootmnt"
EOF
chmod +x /etc/initramfs-tools/scripts/local-bottom/nbd-overlay
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends -t trixie-backports nbd-client procps
systemctl disable nbd-client.service 2>/dev/null || true
