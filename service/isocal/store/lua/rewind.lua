#!lua flags=allow-oom
-- Publishes the checkpoint args.version again as a new version, and keeps the one that it replaces.
--
-- It takes effect between the last batch folded and the first that waits. The caller has let all
-- those before its request be folded, so the rest came with it, and are learned after it.
--
-- Allowed when memory is full: it alone drops a backlog that cannot be folded, and what it keeps is
-- within the checkpoints' budget.

local meta = read_meta()
if not meta then return 'missing' end
check_types({ deltas = 'list', receipts = 'hash', receipt_times = 'zset' })
local receipt = call('HGET', key.receipts, args.key)
if receipt then
  write_receipt(args.key, receipt) -- WAIT waits only for what its own connection wrote.
  return { receipt }
end
if not args.version then return 'unknown' end -- The caller asked only for the receipt.

check_shelves()
local stored = call('HGET', key.restore_points, args.version)
if not stored or token_of(args.version) ~= args.restores then return 'not_restorable' end
check_types({ segments = 'zset' })
local point = cjson.decode(stored)

-- The changes that turn the newest version into the checkpoint, and the checkpoint's fields.
local function changes_to(shelf)
  local wanted, present = fields_of(shelf, args.version, 0), read_hash(shelf.newest)
  local names, fields = {}, {}
  for name, field in pairs(wanted) do
    if present[name] ~= field then
      push(names, name)
      push(fields, field)
    end
  end
  local records = read_records(shelf, fields)
  for name in pairs(present) do
    if not wanted[name] then
      push(names, name)
      push(records, '')
    end
  end
  return { names = names, records = records }, wanted
end
local state, parts = changes_to(STATE)
local curves = changes_to(CURVES)

-- The model has the checkpoint's segments, and those of the batches that still wait.
local function restore_segments()
  local later, forgotten, ordered = {}, {}, {}
  for _, name in ipairs(call('ZRANGEBYSCORE', key.segments, '-inf', meta.folded_at)) do
    if not parts[name] then push(later, name) end
  end
  call_many('ZREM', key.segments, later)
  -- A segment that the config orders has a state even if no batch has named it.
  for _, name in ipairs(args.ordered_segments) do ordered[name] = true end
  for name in pairs(parts) do
    local is_segment = name ~= '' and string.byte(name) ~= 31 and not ordered[name]
    if is_segment and not call('ZSCORE', key.segments, name) then push(forgotten, meta.folded_at, name) end
  end
  call_many('ZADD', key.segments, forgotten)
  return call('ZCARD', key.segments)
end

-- The ranges of batches that are in no curve from now on, and whose keys are free again.
local function undone_batches()
  local undone = cjson.decode(point.undone)
  if tonumber(point.folded) < meta.folded then push(undone, { point.folded + 1, meta.folded }) end
  return #undone > 0 and cjson.encode(undone) or '[]'
end

keep_checkpoint(meta, args.undo_seconds)

-- Batches that a failing refit cannot fold are later batches too, but no version can keep them.
local discarded = meta.folded < args.through and meta.appended - meta.folded or 0
if discarded > 0 then
  call('DEL', key.deltas, key.arrivals)
  write_meta(meta, {
    folded = meta.appended,
    folded_at = meta.appended_at,
    folded_observations = meta.observations,
    pending_bytes = 0,
    pending_cells = 0,
  })
end

receipt = cjson.encode({
  request = args.request,
  version = meta.version + 1,
  restored_version = args.version,
  undo_version = meta.version,
  released_pin = meta.pinned > 0 and meta.pinned or cjson.null,
  discarded_batches = discarded,
})
local config_id = point.config == meta.config and meta.config_id or args.token
write_meta(meta, {
  config = point.config,
  config_id = config_id,
  fitted_config = point.config,
  fitted_id = config_id,
  last_refit = args.last_refit,
  observations = point.observations + (meta.observations - meta.folded_observations),
  folded_observations = point.observations,
  cells = point.cells,
  state_bytes = point.state_bytes,
  segments = restore_segments(),
  undone = undone_batches(),
  undo_version = meta.version,
  pinned = 0,
})
add_version(meta, args.summary, state, curves)
trim_checkpoints(meta, args.budget)
drop_versions(meta, args.drop)
call('DEL', key.lease)
write_receipt(args.key, receipt)
return { receipt }
