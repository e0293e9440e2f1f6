#!/bin/bash
# Runs as PID 1 of new namespaces, in a scratch directory. Builds a root of its own with ecfs
# installed, leaves the host's behind, and becomes the given command.
#
# usage: machine.sh BUILT_DIRECTORY COMMAND...
set -euo pipefail
built=$1
shift
[ $$ = 1 ]
scratch=$PWD root=$PWD/machine/root

mkdir -p machine
mount -t tmpfs -o mode=755 tmpfs machine
mkdir -p "$root"/{dev,etc,home/anna,mnt,old,proc,root,run,sys,tmp,usr,var/lib,var/log,var/tmp} machine/{upper,work}
mount --bind "$root" "$root"
mount -t overlay -o lowerdir=/usr,upperdir=machine/upper,workdir=machine/work overlay "$root/usr"
# The host may have the package, or be a container in which packages may not stop services.
rm -f "$root"/usr/{bin/ecfs,sbin/policy-rc.d}
cp -P /bin /sbin /lib /lib64 "$root/"
cp -a /etc/alternatives /etc/ld.so.cache "$root/etc/"
mkdir -p "$root$scratch"
mount --bind "$scratch" "$root$scratch"

printf '%s\n' root:x:0:0::/root:/bin/sh anna:x:1000:1000::/home/anna:/bin/sh >"$root/etc/passwd"
printf '%s\n' root:x:0: anna:x:1000: >"$root/etc/group"
chown 1000:1000 "$root/home/anna"
ln -s /proc/self/mounts "$root/etc/mtab"

mount -t tmpfs -o mode=755 tmpfs "$root/dev"
cp -a /dev/{null,zero,full,random,urandom,tty,fuse} "$root/dev/"
# A service with PrivateDevices= needs these.
mkdir "$root"/dev/{pts,shm}
ln -s pts/ptmx "$root/dev/ptmx"
# As udev sets it.
chmod 666 "$root/dev/fuse"
if [ -e /dev/autofs ]; then cp -a /dev/autofs "$root/dev/"; fi
ln -s /proc/self/fd "$root/dev/fd"
mount -t tmpfs -o mode=755 tmpfs "$root/run"
mount -t proc proc "$root/proc"
# The kernel's settings are the host's, so they are out of reach.
mount --bind -o ro "$root/proc/sys" "$root/proc/sys"
mount -t sysfs -o ro sysfs "$root/sys"

# The programs are staged, so that the host's other mounts are held for as short a time as can be.
mkdir "$root/run/built"
for program in ecfs mount-ecfs; do
    touch "$root/run/built/$program"
    mount --bind -o ro "$built/$program" "$root/run/built/$program"
done
cd "$root"
pivot_root . old
cd "$scratch"
umount --internal-only --no-canonicalize --lazy /old

/run/built/mount-ecfs --install >/dev/null
umount /run/built/{ecfs,mount-ecfs}
exec "$@"
