#!lua flags=allow-oom
-- Reports a failed refit. The state, the curves and the deltas all stay as they are.

local meta = read_meta()
if not meta or call('HDEL', key.claims, args.replica) == 0 then return 'superseded' end

release_lease()
if args.overran and meta.appended - meta.folded > 1 and meta.allowance ~= '1' then
  -- Fewer deltas may fit, so none is given up on: a caller waits on, and a rewind discards none.
  write_meta(meta, { error = args.error, failed_through = 0, allowance = 1 })
  call('DEL', key.claims) -- Theirs took as much, and must not pass for refits of one delta.
else
  write_meta(meta, { error = args.error, failed_through = meta.appended })
end
announce()
return 'done'
