#!/bin/sh
# The events in /var/lib/relay stay, also on a purge.
set -e
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
  systemctl disable --now relay
fi
