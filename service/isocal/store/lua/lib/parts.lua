-- A model's curves and its state are each a shelf of named parts. A version stores only the parts
-- that it changes, as "VERSION:NAME". A part belongs to the versions from the one that wrote it up
-- to the one that retired it, and is deleted once none of those is kept.

local LINEAGE_LENGTH = 64 -- A reader that is further behind than this loads every part.

local CURVES = {
  records = key.curves, newest = key.newest,
  written = key.written, retired = key.retired, removed = key.removed,
}
local STATE = {
  records = key.state_parts, newest = key.state_newest,
  written = key.state_written, retired = key.state_retired, removed = key.state_removed,
}

local function check_shelves()
  check_types({
    curves = 'hash', newest = 'hash', written = 'zset', retired = 'zset', removed = 'zset',
    state_parts = 'hash', state_newest = 'hash',
    state_written = 'zset', state_retired = 'zset', state_removed = 'zset',
    versions = 'hash', checkpoints = 'zset', restore_points = 'hash',
  })
end

local function writer_of(field)
  return tonumber(string.match(field, '^%d+')) or 0
end

local function name_of(field)
  return string.match(field, '^%d+:(.*)$') or damaged('the index of parts is corrupt')
end

local function delete_fields(shelf, fields)
  call_many('HDEL', shelf.records, fields)
  call_many('ZREM', shelf.written, fields)
end

-- Writes `records[i]` as the part `names[i]` of a new version; an empty record removes the part.
-- `last_kept` is the latest version that must stay whole. Returns the fields retired for its sake.
local function write_parts(shelf, version, names, records, last_kept)
  version = text(version)
  local replaced = call_many('HMGET', shelf.newest, names)
  local unused, kept, retired, gone, removed, stored, newest, written = {}, {}, {}, {}, {}, {}, {}, {}
  for i, name in ipairs(names) do
    local old, field = replaced[i], version .. ':' .. name
    if old and writer_of(old) > last_kept then
      push(unused, old)
    elseif old then
      push(kept, old)
      push(retired, version, old)
    end
    if #records[i] > 0 then
      push(stored, field, records[i])
      push(newest, name, field)
      push(written, version, field)
    elseif old then
      push(gone, name)
      push(removed, version, field)
    end
  end
  delete_fields(shelf, unused)
  call_many('ZADD', shelf.retired, retired)
  call_many('HSET', shelf.records, stored)
  call_many('HSET', shelf.newest, newest)
  call_many('ZADD', shelf.written, written)
  call_many('HDEL', shelf.newest, gone)
  call_many('ZADD', shelf.removed, removed)
  call('ZREMRANGEBYSCORE', shelf.removed, '-inf', version - LINEAGE_LENGTH)
  return kept
end

-- The fields that only the version `dropped` needs, given the list of those that are still kept.
local function fields_only_of(shelf, dropped, kept_versions, newest_version)
  local before, after, fields = 0, newest_version, {}
  for _, version in ipairs(kept_versions) do
    local kept = tonumber(version) or 0
    if kept < dropped then before = math.max(before, kept) else after = math.min(after, kept) end
  end
  for _, field in ipairs(call('ZRANGEBYSCORE', shelf.retired, dropped + 1, after)) do
    if writer_of(field) > before then push(fields, field) end
  end
  return fields
end

local function delete_retired(shelf, fields)
  delete_fields(shelf, fields)
  call_many('ZREM', shelf.retired, fields)
end

-- Name -> field, for the parts of `version` that were written after the version `since`.
local function fields_of(shelf, version, since)
  local seen, latest, fields = {}, {}, {}
  for _, field in ipairs(call('ZREVRANGEBYSCORE', shelf.written, version, since + 1)) do
    local name = name_of(field)
    if not seen[name] then push(latest, field) end
    seen[name] = true
  end
  for i, retired in ipairs(call_many('ZMSCORE', shelf.retired, latest)) do
    if not retired or tonumber(retired) > version then fields[name_of(latest[i])] = latest[i] end
  end
  return fields
end

local function read_records(shelf, fields)
  local records = call_many('HMGET', shelf.records, fields)
  for i = 1, #fields do
    if not records[i] then damaged('a stored part is missing') end
  end
  return records
end

local function token_of(version)
  local summary = call('HGET', key.versions, version)
  return summary and string.match(summary, '"token":"(%x+)"')
end

-- A number alone proves nothing: deleting the model, or a failover, lets it be used again.
local function is_ancestor(meta, held, version, token)
  if held.version == version then return held.token == token end
  local start = (meta.version - held.version) * #held.token
  return held.version < version and held.version > 0
    and string.sub(meta.lineage, start + 1, start + #held.token) == held.token
end

-- A version's parts, as a flat list of names and records. A reader that holds an ancestor of it
-- gets only what changed since, with an empty record for a part that is gone.
-- Returns the list, and that ancestor's number or 0.
local function read_parts(shelf, meta, version, token, held)
  local since = held and is_ancestor(meta, held, version, token) and held.version or 0
  local changed, names, fields, flat = fields_of(shelf, version, since), {}, {}, {}
  for name, field in pairs(changed) do
    push(names, name)
    push(fields, field)
  end
  for i, record in ipairs(read_records(shelf, fields)) do push(flat, names[i], record) end
  if since > 0 then
    for _, field in ipairs(call('ZRANGEBYSCORE', shelf.removed, since + 1, version)) do
      if not changed[name_of(field)] then push(flat, name_of(field), '') end
    end
  end
  return flat, since
end
