#!/bin/bash
# Becomes systemd on a test's machine, with the journal, the fstab generator and no other service.
# The files in ./etc, in the scratch directory, go into /etc.
set -euo pipefail
[ $$ = 1 ]

units=/usr/lib/systemd/system
mkdir -p /run/kept/{units,generators}
cp $units/{basic,sysinit,multi-user,local-fs,local-fs-pre,remote-fs,sockets,shutdown,umount,final,poweroff}.target \
    $units/systemd-{journald.service,journald.socket,journald-dev-log.socket,poweroff.service} /run/kept/units/
cp /usr/lib/systemd/system-generators/systemd-fstab-generator /run/kept/generators/
mkdir /run/kept/units/{sysinit,multi-user}.target.wants
ln -s ../systemd-journald.service /run/kept/units/sysinit.target.wants/
mount --bind /run/kept/units $units
mount --bind /run/kept/generators /usr/lib/systemd/system-generators

mkdir -p /etc/systemd/system /var/log/journal
cp -a etc/. /etc/
printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n' >/etc/systemd/journald.conf
# The cgroup namespace confines this to the cgroup that the test made.
mount -t cgroup2 cgroup2 /sys/fs/cgroup

exec setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-sys_boot,-syslog,-audit_control,-audit_read \
    env container=ecfs-test /usr/lib/systemd/systemd --unit=multi-user.target
