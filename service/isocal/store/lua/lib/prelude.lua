-- The files of lib/ are joined to the top of every script, after `key` and `channel` are defined.
-- ARGV[1] holds the named arguments as JSON; binary arguments follow it.
-- Redis does not roll a script back, so each one checks all that can fail before it writes.

local args = cjson.decode(ARGV[1])

local FORMAT = '3'
local COUNTERS = {
  'appended', 'folded', 'observations', 'pending_bytes', 'pending_cells',
  'cells', 'segments', 'version', 'pinned', 'failed_through',
}
local COUNTERS_SINCE_FORMAT_2 = {
  'folded_observations', 'appended_at', 'folded_at', 'state_bytes',
  'checkpoints', 'checkpoint_bytes', 'undo_version',
}
local ITEMS_PER_COMMAND = 2000 -- Even, for pairs. Some hosts refuse 4,000 arguments.

local function damaged(reason)
  error({ err = 'DAMAGED ' .. reason })
end

-- Lua and some releases of Redis would write a large number with an exponent, such as 1e+8.
local function text(number)
  return string.format('%.0f', number)
end

local function call(...)
  local words, type = { ... }, type -- A local is quicker to find.
  for i = 1, #words do
    if type(words[i]) == 'number' then words[i] = text(words[i]) end
  end
  return redis.call(unpack(words))
end

-- Runs a command that takes any number of items, and joins the replies if they are lists.
local function call_many(command, name, items)
  local replies = {}
  for first = 1, #items, ITEMS_PER_COMMAND do
    local last = math.min(first + ITEMS_PER_COMMAND - 1, #items)
    local reply = call(command, name, unpack(items, first, last))
    if type(reply) == 'table' then
      for i = 1, #reply do replies[first + i - 1] = reply[i] end
    end
  end
  return replies
end

local function push(list, item, second_item)
  list[#list + 1] = item
  list[#list + 1] = second_item
end

local function read_hash(name)
  local flat, hash = call('HGETALL', name), {}
  for i = 1, #flat, 2 do hash[flat[i]] = flat[i + 1] end
  return hash
end

local clock = call('TIME')
local now, now_in_microseconds = tonumber(clock[1]), clock[1] * 1e6 + clock[2]

-- Undoes `pack` of scripts.py.
local function read_blobs()
  local blobs = {}
  for position, sizes in ipairs(args.blob_sizes) do
    local joined, start = ARGV[position + 1], 1
    for _, size in ipairs(sizes) do
      push(blobs, size == #joined and joined or string.sub(joined, start, start + size - 1))
      start = start + size
    end
  end
  return blobs
end

-- The model's meta hash with its counters as numbers, or nil if there is no such model.
local function read_meta()
  local meta = read_hash(key.meta)
  if not next(meta) then return nil end
  if meta.format ~= FORMAT and meta.format ~= '2' and meta.format ~= '1' then
    damaged('the model is in a format that this release cannot read; upgrade isocal')
  end
  local function read(counters, default)
    for _, counter in ipairs(counters) do
      meta[counter] = tonumber(meta[counter] or default)
        or damaged('the stored ' .. counter .. ' is corrupt')
    end
  end
  read(COUNTERS, '')
  read(COUNTERS_SINCE_FORMAT_2, meta.format == '1' and 0 or '')
  return meta
end

-- Changes both the stored hash and `meta`.
local function write_meta(meta, fields)
  local flat = {}
  for field, value in pairs(fields) do
    meta[field] = value
    push(flat, field, value)
  end
  call('HSET', key.meta, unpack(flat))
end

local function check_types(types)
  for part, expected in pairs(types) do
    local found = call('TYPE', key[part]).ok
    if found ~= expected and found ~= 'none' then damaged('the stored ' .. part .. ' is corrupt') end
  end
end

local function needs_refit(meta)
  return meta.folded < meta.appended or (meta.appended > 0 and meta.fitted_id ~= meta.config_id)
end

-- Tells every replica to reload the model: at once by pub/sub, and for certain by its stamp.
local function announce()
  call('HSET', key.stamps, args.name, args.token)
  -- A user that has lost its channels must not fail a write that has taken effect.
  redis.pcall('PUBLISH', channel, args.name .. ' ' .. args.token)
end

-- Ends a refit. The lease may have passed to another replica meanwhile.
local function release_lease()
  if call('GET', key.lease) == args.replica then call('DEL', key.lease) end
end
