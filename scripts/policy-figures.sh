#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
#   policy-figures.sh TRACES
#
# Rewrites the marked blocks of docs/policies.md and the charts in docs/curves with figures from
# `card-sim replay`. The folder TRACES holds the three traces that the page names, as NAME.csv.gz.

# shellcheck disable=SC2016 # The single quotes hold jq's variables, not the shell's.
set -euo pipefail

fail() {
	echo "policy-figures.sh: $1" >&2
	exit 1
}

names=(web-nasa arc-p6 lirs-multi3)
[ $# = 1 ] || fail "give one argument, the folder with the traces"
command -v jq >/dev/null || fail "jq is missing: install it"
for name in "${names[@]}"; do
	[ -r "$1/$name.csv.gz" ] || fail "can't read $1/$name.csv.gz: docs/policies.md credits its source"
done
traces=$(realpath "$1")
cd "$(dirname "$(realpath "$0")")/.."
page=docs/policies.md
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT

replay() {
	cargo run --quiet --release --bin card-sim -- replay "$@" --json
}

# Runs a jq filter on the array of all the runs on standard input.
format() {
	jq --slurp --raw-output '
		def hundredths: . * 100 | round | "\(. / 100 | floor).\(. % 100 + 100 | tostring[1:])";
		def percent: "\(. * 1000 | round / 10)%";
		def time:
			if . < 1e4 then "\(round) µs"
			elif . < 1e6 then "\(. / 1e3 | round) ms"
			else "\(. / 1e6 | hundredths) s" end;
		def images(nodes): ([nodes.bytes_sent] | max) / .trace.footprint_blocks / 4096 | hundredths;
		def row: "| \(join(" | ")) |";
	'"$1"
}

# Prints a table row that has a label, and for each run on standard input the result of a jq filter.
row() {
	format "[\"$1\", (.[] | $2)] | row"
}

groups() {
	echo '| Case | Without `group` | With `group` |'
	echo '|---|--:|--:|'
	local web=("$traces/web-nasa.csv.gz" --cache 100% --warm-up 50%)
	without_and_with "${web[@]}" >"$work/web"
	row 'web-nasa: disk reads' .disk_reads <"$work/web"
	row 'web-nasa: mean latency' '.mean_latency_us | time' <"$work/web"
	without_and_with "${web[@]}" --cost hdd | row 'The same, hard disk' '.mean_latency_us | time'
	without_and_with storm --cache 128M --group-gbit 1 | row 'Boot storm, 1 Gbit/s' '.elapsed_us | time'
}

without_and_with() {
	replay "$@" --nodes 30 --groups 3 --policy adaptive --hide-groups
	replay "$@" --nodes 30 --groups 3 --policy adaptive
}

traces() {
	local policies=adaptive,hscc,hscc-eager,hdc,nchance,ccm,ccm-basic
	echo "| Policy |$(printf ' %s |' "${names[@]}")"
	echo '|---|--:|--:|--:|'
	for name in "${names[@]}"; do
		replay "$traces/$name.csv.gz" --policy $policies --nodes 8 --cache 10%,25%,50% --svg "$work/$name.svg"
	done | policies=$policies format '
		. as $runs
		| (env.policies | split(",")[]) as $policy
		| [$runs[] | select(.policy == $policy) | .disk_reads / .bounds.pooled_lru_misses | hundredths]
		| [$policy, (.[:3], .[3:6], .[6:] | join(", "))] | row'
}

stress() {
	local policies=--policy=adaptive,hscc,hdc,nchance,ccm,none
	replay $policies scan:size=120M --nodes 9 --cache 10M >"$work/scan"
	row Case .policy <"$work/scan"
	echo '|---|--:|--:|--:|--:|--:|--:|'
	row 'Oversized scans: hits' '1 - .disk_reads / .block_reads | percent' <"$work/scan"
	replay $policies storm --nodes 4 --cache 128M --origin-link-gbit 1 >"$work/storm"
	row 'Boot storm: images the disk node sends' 'images(.per_node[0])' <"$work/storm"
	row 'Boot storm, 1 Gbit/s: time' '.elapsed_us | time' <"$work/storm"
	replay $policies zipf:size=128M,alpha=0 --nodes 16 --cache 200% --kill 5:50% |
		row 'Dead client: blocks read again' \
			'.death | if .cached_blocks > 0 then .read_again / .cached_blocks | percent else "-" end'
	replay $policies zipf --cache 50% --depth 1 --slow 5:100ms |
		row 'Slow peer: 99th percentile' '.latency_us.p99 | time'
	echo
	replay storm --policy adaptive --nodes 10,1000 --cache 128M | format '
		.[0].elapsed_us as $ten | .[1]
		| "When 1,000 clients read one image under adaptive, the disk node sends \(images(.per_node[0])) copies",
		  "and no client more than \(images(.per_node[1:][])). They take \(.elapsed_us / $ten | hundredths) times as long as 10 clients."'
}

# Replaces what stands between <!-- NAME --> and <!-- /NAME --> in the draft with standard input.
fill() {
	cat >"$work/block"
	sed -i -e "/^<!-- $1 -->$/,/^<!-- \/$1 -->$/{/^<!--/!d}" -e "/^<!-- $1 -->$/r $work/block" "$work/page"
}

for block in groups traces stress; do
	for mark in "<!-- $block -->" "<!-- /$block -->"; do
		grep -qxF "$mark" $page || fail "$page lacks the line $mark: put it back"
	done
done
cp $page "$work/page"
groups | fill groups
traces | fill traces
stress | fill stress
cp "$work/page" $page
cp "$work"/*.svg docs/curves
