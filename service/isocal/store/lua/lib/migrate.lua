-- An older format is read as it is, and becomes this one with the first write that needs it. Records
-- are only moved: each states its own format. Older releases refuse the model from then on.

-- The release of format 1 deletes a model without the keys that it does not know.
local function clear_keys_of_format_2()
  call(
    'UNLINK', key.arrivals, key.removed, key.checkpoints, key.restore_points,
    STATE.records, STATE.newest, STATE.written, STATE.retired, STATE.removed
  )
end

local function migrate_from_format_1(meta)
  check_types({ states = 'hash', segments = 'set', versions = 'hash' })
  clear_keys_of_format_2()

  local fields = { format = FORMAT, fitted_config = meta.config, undone = '[]' }
  for _, counter in ipairs(COUNTERS_SINCE_FORMAT_2) do fields[counter] = 0 end
  local summary = call('HGET', key.versions, meta.version) or ''
  fields.folded_observations = tonumber(string.match(summary, '"observations":(%d+)')) or 0
  fields.appended_at = now_in_microseconds
  if meta.folded == meta.appended then fields.folded_at = fields.appended_at end

  -- One at a time, so that the state is never in memory twice.
  for _, name in ipairs(call('HKEYS', key.states)) do
    local record = call('HGET', key.states, name)
    write_parts(STATE, meta.version, { name }, { record }, 0)
    call('HDEL', key.states, name)
    fields.state_bytes = fields.state_bytes + #record
  end

  local segments = {}
  for _, name in ipairs(call('SMEMBERS', key.segments)) do push(segments, fields.appended_at, name) end
  call('DEL', key.segments, key.claims, key.lease)
  call_many('ZADD', key.segments, segments)
  write_meta(meta, fields)
end

local function migrate(meta)
  if meta.format == '1' then
    migrate_from_format_1(meta)
  elseif meta.format == '2' then
    -- An old replica's refit can no longer publish, so its lease must not hold up the next.
    -- Any arrivals are those of an earlier model of this name, which such a replica deleted.
    call('UNLINK', key.claims, key.lease, key.arrivals)
    write_meta(meta, { format = FORMAT })
  end
end
