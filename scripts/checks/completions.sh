#!/bin/bash
# SPDX-License-Identifier: GPL-2.0-only
#
# Has zsh and fish complete some command lines for the cardctl in the folder $1. `cargo xtask lint`
# runs this in the build root, with the shells unpacked in $CHECKERS.
set -euo pipefail

PATH=$1:$PATH
cd "$(mktemp -d)"
cardctl generate share
touch a-file

# Each of these prints the line $1 as it is after a tab.
in_fish() {
	fish --no-config /dev/stdin "$1" <<'END'
set fish_function_path $CHECKERS/share/fish/functions
source share/fish/vendor_completions.d/cardctl.fish
set words (complete --do-complete $argv[1] | string replace --regex '\t.*' '')
test (count $words) = 1; or set words (string match --regex '[^ ]*$' $argv[1])
string replace --regex '[^ ]*$' -- $words $argv[1]
END
}

# zsh completes only at a terminal.
in_zsh() {
	timeout --signal=KILL 60 zsh -s "$1" <<'END'
zmodload zsh/zpty
zpty shell zsh -i
zpty -r shell reply '*ready*'
zpty -w -n shell $1$'\t\C-t'
zpty -r shell reply '*<<*>>*'
print -r -- ${${${reply##*<<}%%>>*}% }
zpty -d shell
END
}

export ZDOTDIR=$PWD
cat >.zshenv <<'END'
module_path=($CHECKERS/lib/*/zsh/*(/))
END
cat >.zshrc <<'END'
fpath=($PWD/share/zsh/vendor-completions $CHECKERS/share/zsh/functions/**/*(/))
autoload compinit && compinit -u
show() { print -r -- "<<$BUFFER>>" }
zle -N show
bindkey '^T' show
PS1=ready
END

status=0
while IFS='|' read -r typed added; do
	typed="cardctl $typed"
	fish=$(in_fish "$typed")
	zsh=$(in_zsh "$typed")
	if [ "$fish" != "$typed$added" ] || [ "$zsh" != "$typed$added" ]; then
		echo "error: expected '$typed$added', but fish has '$fish' and zsh '$zsh'" >&2
		status=1
	fi
done <<'END'
export data image --policy a|daptive
attach node0:data --policy=a|daptive
set data --policy de|fault
set data --io-timeout |off
listen a|ny
set data --cache a|
detach a|
drop-cache --al|l
warm a|-file
warm a-file a|-file
warm data --profile a|-file
record a|
record data --output a|-file
key ab|andon
key add a|-file
key --key-file a|-file
END
exit $status
