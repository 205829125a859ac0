#!lua flags=allow-oom
-- Publishes a refit, if the version that it began from is still the newest.
-- The blobs are the parts named in args.states, then those in args.curves.

-- Publishing and deleting both empty the claims. And if a failover lost any of the deltas that
-- this refit read, it lost the claim too, which was written after them.
local meta = read_meta()
if not meta or call('HGET', key.claims, args.replica) ~= args.token then return 'superseded' end
-- A claim that was resent can come back to life, when its first copy arrives late.
if meta.version ~= args.after or meta.incarnation ~= args.incarnation then return 'superseded' end
check_types({ deltas = 'list', arrivals = 'zset', lease = 'string' })
check_shelves()

local state, curves = { names = args.states, records = {} }, { names = args.curves, records = {} }
for i, record in ipairs(read_blobs()) do push((i <= #args.states and state or curves).records, record) end

if args.keep_previous > 0 then keep_checkpoint(meta, args.keep_previous) end
add_version(meta, args.summary, state, curves)
call('LTRIM', key.deltas, args.folded - meta.folded, -1)
call('ZREMRANGEBYSCORE', key.arrivals, '-inf', args.folded)
write_meta(meta, {
  folded = args.folded,
  folded_at = args.folded_at,
  folded_observations = args.folded_observations,
  fitted_id = args.config_id,
  fitted_config = args.config,
  pending_bytes = meta.pending_bytes - args.folded_bytes,
  pending_cells = meta.pending_cells - args.folded_cells,
  allowance = args.allowance,
  cells = args.cells,
  state_bytes = args.state_bytes,
  last_refit = args.last_refit,
})
if args.keep_new > 0 then keep_checkpoint(meta, args.keep_new) end
trim_checkpoints(meta, args.budget)
drop_versions(meta, args.drop)
release_lease()

if needs_refit(meta) then return 'more' end
call('SREM', key.due, args.name)
return 'done'
