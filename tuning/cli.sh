#!/bin/sh
# The image's redis-cli and valkey-cli. Debian's valkey-cli takes a password only from
# REDISCLI_AUTH, while charts that were written for later versions may set VALKEYCLI_AUTH.
if [ -n "${VALKEYCLI_AUTH:-}" ]; then
  export REDISCLI_AUTH="$VALKEYCLI_AUTH"
fi
exec /usr/bin/valkey-cli "$@"
