#!lua flags=allow-oom
-- Removes a model without reading it, so that a damaged one can be removed too.

local found = call('UNLINK', unpack(KEYS, shard_keys + 1))
  + call('ZREM', key.names, args.name)
call('SREM', key.due, args.name)
announce() -- Even if nothing was found, so that a retry gives WAIT a write to wait for.
call('HDEL', key.stamps, args.name)
return found > 0 and 'done' or 'missing'
