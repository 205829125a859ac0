#!lua flags=allow-oom
-- Begins a refit. Allowed when memory is full, because folding deltas frees memory.

local meta = read_meta()
if not meta or not needs_refit(meta) then
  call('SREM', key.due, args.name)
  return 'idle'
end
local holder = call('GET', key.lease)
if holder and holder ~= args.replica then return 'leased' end

migrate(meta)
call('HSET', key.claims, args.replica, args.token)
call('SET', key.lease, args.replica, 'PX', args.lease_ms)
return call('HGETALL', key.meta)
