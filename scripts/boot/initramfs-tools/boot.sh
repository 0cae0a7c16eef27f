# SPDX-License-Identifier: GPL-2.0-only
# shellcheck shell=dash disable=SC2154 # init sets the variables, and reads this file.
#
# Mounts root=card:SOURCE.

card_ip() {
	/usr/lib/card/ip "$@"
}

# Brings up the interface $1, or else all, once there is one.
card_links_up() {
	local link
	until [ -e "/sys/class/net/${1:-?}" ] || { [ -z "$1" ] && _usable_netdev_exists; }; do
		sleep 1
	done
	wait_for_udev 10
	for link in /sys/class/net/${1:-*}; do
		[ ! -d "$link" ] || card_ip link set "${link##*/}" up
	done
}

# ipconfig knows no IPv6, so this takes dracut's [ADDRESS]::[GATEWAY]:PREFIX:HOSTNAME:INTERFACE.
card_static_ipv6() {
	local address gateway='' prefix name device rest
	address=${IP%%]*} rest=${IP#*]::}
	case $rest in
	\[*) gateway=${rest%%]*} gateway=${gateway#?} rest=${rest#*]} ;;
	esac
	IFS=: read -r _ prefix name device _ <<-EOF
		$rest
	EOF
	[ -n "$device" ] || return
	card_links_up "$device"
	[ -z "$name" ] || echo "$name" >/proc/sys/kernel/hostname
	card_ip address replace "${address#?}/${prefix:-64}" dev "$device" nodad || return
	[ -z "$gateway" ] || card_ip route replace default via "$gateway" dev "$device"
}

card_network() {
	case $IP in
	none | off) return ;;
	auto6) card_links_up '' ;;
	*:auto6) card_links_up "${IP%%:*}" ;;
	\[*)
		card_static_ipv6 ||
			panic "Bad argument 'ip=$IP'; write ip=[ADDRESS]::[GATEWAY]:PREFIX:HOSTNAME:INTERFACE:none"
		;;
	*)
		# Each try gives up after some minutes.
		until configure_networking && ls /run/net-*.conf >/dev/null 2>&1; do
			sleep 1
		done
		return
		;;
	esac
	# Otherwise init would pass it to ipconfig.
	IP=off
}

mountroot() {
	modprobe af_packet
	wait_for_udev 10
	card_network
	# modprobe is not to be quiet, since cardctl explains its complaints.
	until [ -L /run/card/root ] || MODPROBE_OPTIONS='' cardctl boot "$rootmnt"; do
		panic "Cannot mount $ROOT. Leaving this shell tries again."
	done
}

mount_top() {
	:
}

mount_premount() {
	:
}

mount_bottom() {
	:
}
