#!/bin/sh
# Has Git 2.45 or later write the tables here, with its own account of each, so that
# the reader is checked against Git on machines whose Git has no reftable.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
export GIT_AUTHOR_NAME=Alice GIT_AUTHOR_EMAIL=alice@example.org GIT_AUTHOR_DATE='1700000000 -0830'
export GIT_COMMITTER_NAME=Alice GIT_COMMITTER_EMAIL=alice@example.org GIT_COMMITTER_DATE='1700000000 -0830'
for hash in sha1 sha256; do
	work=$(mktemp -d)
	cd "$work"
	git init -q -b main --ref-format=reftable --object-format=$hash
	git config reftable.blockSize 256 # so that a few refs need every kind of block
	git commit -q --allow-empty -m one
	git tag -am one v1
	git symbolic-ref refs/remotes/origin/HEAD refs/heads/main
	seq 10 34 | sed 's|.*|create refs/heads/b& HEAD|' | git update-ref -m made --stdin
	git pack-refs --all
	cp .git/reftable/*.ref "$here/$hash.ref"
	{
		git for-each-ref --include-root-refs --format='%(refname) %(if)%(symref)%(then)%(symref)%(else)%(objectname)%(*objectname)%(end)'
		git log -g --date=raw --format='%gD %H %gn %ge %gs' refs/heads/b34
	} >"$here/$hash.txt"
	rm -rf "$work"
done
