-- Every kept version has its curves. Only the newest and the checkpoints have their state too.

local function state_bytes(fields)
  local bytes = 0
  for _, field in ipairs(fields) do bytes = bytes + call('HSTRLEN', STATE.records, field) end
  return bytes
end

local function newest_checkpoint()
  local newest = 0
  for _, version in ipairs(call('ZRANGE', key.checkpoints, 0, -1)) do
    newest = math.max(newest, tonumber(version) or 0)
  end
  return newest
end

-- Makes the newest version a checkpoint. That costs nothing until its parts are replaced.
local function keep_checkpoint(meta, seconds)
  call('ZADD', key.checkpoints, 'GT', now + seconds, meta.version)
  call('HSET', key.restore_points, meta.version, cjson.encode({
    config = meta.fitted_config,
    last_refit = meta.last_refit,
    undone = meta.undone,
    folded = text(meta.folded),
    observations = text(meta.folded_observations),
    cells = text(meta.cells),
    state_bytes = text(meta.state_bytes),
  }))
  write_meta(meta, { checkpoints = call('ZCARD', key.checkpoints) })
end

local function drop_checkpoint(meta, version)
  call('ZREM', key.checkpoints, version)
  call('HDEL', key.restore_points, version)
  local others = call('ZRANGE', key.checkpoints, 0, -1)
  local fields = fields_only_of(STATE, tonumber(version) or 0, others, meta.version)
  write_meta(meta, {
    checkpoints = #others,
    checkpoint_bytes = meta.checkpoint_bytes - state_bytes(fields),
  })
  delete_retired(STATE, fields)
end

-- Drops the checkpoints that have expired, and then those that would expire soonest until the
-- rest fit the budget. The newest is never dropped for room: it may be all that undoes a rewind.
local function trim_checkpoints(meta, budget)
  for _, version in ipairs(call('ZRANGEBYSCORE', key.checkpoints, '-inf', now - 1)) do
    drop_checkpoint(meta, version)
  end
  local function fits()
    return meta.checkpoint_bytes <= budget.bytes and meta.checkpoints <= budget.count
  end
  if fits() then return end
  local newest = text(newest_checkpoint())
  for _, version in ipairs(call('ZRANGE', key.checkpoints, 0, -1)) do
    if version ~= newest and not fits() then drop_checkpoint(meta, version) end
  end
end

-- Publishes the next version. `state` and `curves` each have the lists `names` and `records`.
local function add_version(meta, summary, state, curves)
  local version = meta.version + 1
  local kept = write_parts(STATE, version, state.names, state.records, newest_checkpoint())
  write_parts(CURVES, version, curves.names, curves.records, meta.version)
  call('HSET', key.versions, version, summary)
  write_meta(meta, {
    version = version,
    lineage = string.sub(args.token .. meta.lineage, 1, LINEAGE_LENGTH * #args.token),
    checkpoint_bytes = meta.checkpoint_bytes + state_bytes(kept),
    error = '',
  })
  call('DEL', key.claims) -- They began from the version before.
  announce()
end

local function drop_versions(meta, versions)
  for _, version in ipairs(versions) do
    if version ~= meta.pinned and not call('ZSCORE', key.checkpoints, version) then
      call('HDEL', key.versions, version)
      local others = call('HKEYS', key.versions)
      delete_retired(CURVES, fields_only_of(CURVES, version, others, meta.version))
    end
  end
end
