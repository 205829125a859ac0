#!lua flags=allow-oom
-- Reports a failed refit. The state, the curves and the deltas all stay as they are.

local meta = read_meta()
if not meta or call('HDEL', key.claims, args.replica) == 0 then return 'superseded' end

release_lease()
write_meta(meta, { error = args.error, failed_through = meta.appended })
announce()
return 'done'
