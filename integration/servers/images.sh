#!/usr/bin/env bash
# Builds the images cached-test/memcached and cached-test/redis-server from Debian's
# packages, for a machine that has no image registry. It installs nothing.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unpacked=$work/unpacked

if ! command -v memcached >/dev/null || ! command -v redis-server >/dev/null; then
	mkdir -p "$work/lists/partial" "$work/cache/archives/partial"
	apt=(apt-get -qq -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache"
		-o Debug::NoLocking=1 -o "APT::Sandbox::User=$(id -un)")
	"${apt[@]}" update
	"${apt[@]}" install --download-only --reinstall --no-install-recommends memcached redis-server redis-tools
	for package in "$work"/cache/archives/*.deb; do
		dpkg-deb -x "$package" "$unpacked"
	done
	PATH=$unpacked/usr/bin:$PATH
fi
libraries=$(find "$work" -name '*.so*' -printf '%h:')

for program in memcached redis-server; do
	root=$work/$program
	install -D "$(command -v "$program")" "$root/usr/bin/$program"
	for library in $(LD_LIBRARY_PATH=$libraries ldd "$root/usr/bin/$program" | grep -o '/[^ ]*'); do
		install -D "$library" "$root${library#"$unpacked"}"
	done
	mkdir "$root/etc"
	echo 'root:x:0:0::/:' >"$root/etc/passwd" # memcached looks its user up.
	tar -C "$root" -c . | docker import --change 'ENV PATH=/usr/bin' - "cached-test/$program:debian" >/dev/null
done
