#!/usr/bin/env bash
# Builds the Debian package, and prints its path. It needs dpkg-dev and binutils, but not root.
set -euo pipefail
umask 022

usage() {
  cat <<TEXT
Usage: packaging/build-deb.sh [--programs DIRECTORY] [--out DIRECTORY]

  --programs  Pack the three programs in this directory, instead of making a release build
  --out       Where to put the package [default: target/debian]
TEXT
}

source=$(realpath "$(dirname "$0")/..")
programs='' out=$source/target/debian
while [ $# -gt 0 ]; do
  case $1:$# in
    -h:* | --help:*) usage && exit ;;
    *:1) usage >&2 && exit 2 ;;
    --programs:*) programs=$(realpath "$2") ;;
    --out:*) out=$(realpath -m "$2") ;;
    *) usage >&2 && exit 2 ;;
  esac
  shift 2
done
cd "$source"

if [ -z "$programs" ]; then
  cargo build --release --locked --target-dir target -p shardkeep -p shardkeep-loadgen
  programs=$source/target/release
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/shardkeep
share=$root/usr/share
doc=$share/doc/shardkeep
maintainer=${DEB_MAINTAINER:-'The shardkeep authors <shardkeep@example.org>'}
# dpkg-deb dates the files by this too, so the same programs give the same package.
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}

mkdir -p "$root/usr/bin" "$root/DEBIAN" "$out"
for name in shardkeep shardkeep-admin shardkeep-loadgen; do
  if [ ! -x "$programs/$name" ]; then
    echo "build-deb.sh: $programs has no $name: build it with cargo build --workspace" >&2
    exit 1
  fi
  strip --remove-section=.comment --remove-section=.note -o "$root/usr/bin/$name" "$programs/$name"
  chmod 755 "$root/usr/bin/$name"
done
version=$("$root/usr/bin/shardkeep" --version)
version=${version#shardkeep }
# A pre-release sorts before its release only with a tilde.
version=${version//-/\~}

"$root/usr/bin/shardkeep-admin" manuals "$share"
"$root/usr/bin/shardkeep-loadgen" manuals "$share"
mv "$share/zsh/site-functions" "$share/zsh/vendor-completions"
install -D -m 644 -t "$root/etc/shardkeep" packaging/shardkeep.conf
install -D -m 644 -t "$root/lib/systemd/system" packaging/shardkeep.service
install -D -m 644 -t "$doc" docs/*.md
install -D -m 644 -t "$doc/examples" tuning/*.{conf,json,yml}
install -m 644 LICENSE "$doc/copyright"
printf 'shardkeep (%s) unstable; urgency=medium\n\n  * Built from the source of this version.\n\n -- %s  %s\n' \
  "$version" "$maintainer" "$(date -uRd "@$SOURCE_DATE_EPOCH")" >"$doc/changelog"
gzip -9n "$share"/man/man1/* "$doc/changelog"

# dpkg-shlibdeps wants to be in a source package.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/*)
architecture=$(dpkg --print-architecture)
control=$(<packaging/debian/control)
control=${control/@VERSION@/"$version"}
control=${control/@ARCHITECTURE@/"$architecture"}
control=${control/@MAINTAINER@/"$maintainer"}
control=${control/@SIZE@/$(du -sk --apparent-size "$root" | cut -f1)}
echo "${control/@LIBRARIES@/"${libraries#shlibs:Depends=}"}" >"$root/DEBIAN/control"
echo /etc/shardkeep/shardkeep.conf >"$root/DEBIAN/conffiles"
install -m 755 -t "$root/DEBIAN" packaging/debian/{postinst,prerm,postrm}
(cd "$root" && find lib usr -type f -print0 | LC_ALL=C sort -z | xargs -0 md5sum >DEBIAN/md5sums)

package=$out/shardkeep_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zxz -z1 --build "$root" "$package" >&2
echo "$package"
