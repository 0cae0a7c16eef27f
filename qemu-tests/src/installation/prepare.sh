#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
# Runs in a copy of that system, with no network. Makes a guest of it, and installs card-dkms.
set -euo pipefail

chmod 1777 /tmp /var/tmp
rm -f /etc/fstab /etc/hosts /etc/hostname /etc/resolv.conf
echo '/dev/vda / ext4 defaults 0 0' >/etc/fstab

# The harness gets its first answer when boot has finished, and its last as the power goes.
cat >/etc/systemd/system/qemu-agent.service <<'EOF'
[Unit]
DefaultDependencies=no
After=multi-user.target

[Service]
Environment=HOME=/root
WorkingDirectory=/root
ExecStart=sh -c 'exec qemu-agent guest /dev/vport*'

[Install]
WantedBy=multi-user.target
EOF
systemctl enable qemu-agent.service
systemctl mask getty.target e2scrub_reap.service timers.target

# The guests are copies of one another, so one pair of keys lets each log in to the others.
mkdir -m 700 -p .ssh
ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519
cp .ssh/id_ed25519.pub .ssh/authorized_keys
echo "* $(cat /etc/ssh/ssh_host_ed25519_key.pub)" >.ssh/known_hosts

cat >/usr/local/bin/list-traces <<'EOF'
#!/bin/sh
find /etc /usr /var -xdev \( -path '/usr/src/[lr]*' -o -path /usr/include -o -path /usr/lib/rustlib \) -prune \
	-o \( -name 'card*' -o -name '*[-_.]card*' \) -print | LC_ALL=C sort
EOF
chmod +x /usr/local/bin/list-traces
list-traces >traces.before

apt-get install ./card-dkms_*.deb 2>&1 | tee install.log
rm card-dkms_*.deb
# A kernel that is skipped does not fail the installation.
dkms status card | grep ': installed'
# As when the kernel that can't be served comes after CARD.
dpkg-reconfigure "$(basename /usr/src/linux-headers-6.*-cloud-amd64)" 2>&1 | tee other-kernel.log

/usr/lib/systemd/systemd-update-done
