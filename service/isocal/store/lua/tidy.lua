#!lua flags=allow-oom
-- Frees what has expired. Writes do so as they go, but an idle model has none.

local RECEIPTS_PER_CALL = 2000

local meta = read_meta()
if not meta then return 'done' end
check_types({ receipts = 'hash', receipt_times = 'zset', writers = 'hash' })
forget_old_writers()
if meta.checkpoints > 0 then
  check_shelves()
  trim_checkpoints(meta, args.budget)
end
return forget_old_receipts(args.limits, RECEIPTS_PER_CALL) == RECEIPTS_PER_CALL and 'more' or 'done'
