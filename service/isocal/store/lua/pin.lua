#!lua flags=allow-oom
-- Serves args.version until further notice; version 0 releases the pin.

local meta = read_meta()
if not meta then return 'missing' end
if args.version ~= 0 and not token_of(args.version) then return 'not_kept' end
write_meta(meta, { pinned = args.version })
announce()
return 'done'
