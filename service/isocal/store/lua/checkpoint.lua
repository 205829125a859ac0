#!lua flags=allow-oom
-- Makes the newest version a checkpoint for args.seconds, and returns its number.

local meta = read_meta()
if not meta then return 'missing' end
if meta.version == 0 then return 'no_data' end
check_shelves()
migrate(meta)
if meta.state_bytes > args.budget.bytes then return 'over_budget' end

keep_checkpoint(meta, args.seconds)
trim_checkpoints(meta, args.budget)
return meta.version
