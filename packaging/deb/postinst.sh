#!/bin/sh
set -e
[ "$1" = configure ] || exit 0

getent passwd relay >/dev/null ||
  useradd --system --user-group --home-dir /var/lib/relay --shell /usr/sbin/nologin relay
if [ -z "${2:-}" ]; then
  # The config file may come to hold secrets.
  chgrp relay /etc/relay /etc/relay/relay.toml
  chmod o-rwx /etc/relay /etc/relay/relay.toml
fi
if [ -d /run/systemd/system ]; then
  systemctl daemon-reload
  systemctl try-restart relay
fi
