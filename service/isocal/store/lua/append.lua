#!lua
-- Stores a group of batches, each on its own merits. The blobs are their deltas.

local meta = read_meta()
if not meta then return 'missing' end
check_types({ deltas = 'list', arrivals = 'zset', receipts = 'hash', receipt_times = 'zset' })
migrate(meta)
check_types({ segments = 'zset' })

local limits, undone = args.limits, cjson.decode(meta.undone)
local arrivals = {} -- They let a refit that takes only some batches keep the counters right.
local expired_by = now_in_microseconds - 1e6 * limits.segment_seconds

-- The last batch up to `number` that no rewind has undone.
local function last_counted(number)
  for i = #undone, 1, -1 do
    if undone[i][1] <= number and number <= undone[i][2] then number = undone[i][1] - 1 end
  end
  return number
end

-- A receipt is "#SEQUENCE", then " FINGERPRINT NUMBER" for each time that its key was accepted.
-- That is more than once only after a rewind. At most one of them counts, but the others stay,
-- because a later rewind can bring any of them back.
-- Returns an outcome and a number if the key is spent, or else nil and the receipt to add to.
local function check_receipt(batch)
  local receipt, blank = call('HGET', key.receipts, batch.key), '#' .. batch.sequence
  if not receipt then return nil, blank end
  local ahead = batch.sequence - (string.match(receipt, '^#(%d+)') or 0)
  if ahead > 0 then return nil, blank end
  if ahead < 0 then return 'stale_sequence' end
  for fingerprint, digits in string.gmatch(string.gsub(receipt, '^#%d+', ''), '(%x+) (%d+)') do
    local number = tonumber(digits)
    if last_counted(number) == number then
      return fingerprint == batch.fingerprint and 'duplicate' or 'key_reused', number
    end
  end
  return nil, receipt
end

local function count_unseen(segments)
  local unseen = 0
  for _, seen in ipairs(call_many('ZMSCORE', key.segments, segments)) do
    if not seen then unseen = unseen + 1 end
  end
  return unseen
end

-- At least `needed` expired segments that the batch does not have, stalest first; or nil.
local function segments_to_expire(batch, needed)
  local in_batch, found = {}, {}
  for _, segment in ipairs(batch.segments) do in_batch[segment] = true end
  -- With some to spare, so that a full model need not do this for every batch.
  local wanted = math.max(needed, math.floor(limits.segments / 100))
  local most = wanted + #batch.segments
  for _, segment in ipairs(call('ZRANGEBYSCORE', key.segments, '-inf', expired_by, 'LIMIT', 0, most)) do
    if #found < wanted and not in_batch[segment] then push(found, segment) end
  end
  return #found >= needed and found or nil
end

local function can_forget(batch)
  for _, seen in ipairs(call_many('ZMSCORE', key.segments, batch.forgets)) do
    if not seen or (batch.only_expired and tonumber(seen) > expired_by) then return false end
  end
  return true
end

-- Returns the outcome, the batch's number among the model's batches, and any segments to expire.
local function store(batch, delta)
  local receipt
  if batch.key then
    local outcome, found = check_receipt(batch)
    if outcome then return outcome, found end
    receipt = found
  end

  if batch.config_id ~= '' and batch.config_id ~= meta.config_id then return 'stale' end
  if not can_forget(batch) then return 'unknown_segment' end
  local unseen = count_unseen(batch.segments)
  if unseen > 0 and meta.segments + unseen > limits.segments then
    return 'too_many_segments', 0, segments_to_expire(batch, meta.segments + unseen - limits.segments)
  end
  if batch.cells > 0 then
    -- Which scores are new is known only once they are folded, so all count as new until then.
    if meta.cells + batch.cells > limits.cells then return 'too_many_cells' end
    if meta.cells + meta.pending_cells + batch.cells > limits.cells then return 'backlog' end
  end
  if meta.pending_bytes > 0 and meta.pending_bytes + #delta > limits.bytes then return 'backlog' end

  if #delta > 0 then
    -- No two are the same, so that the time tells a folded batch from one that waits.
    local arrival = math.max(now_in_microseconds, meta.appended_at + 1)
    local seen, time = {}, text(arrival)
    for _, segment in ipairs(batch.segments) do push(seen, time, segment) end
    call('RPUSH', key.deltas, delta)
    call_many('ZADD', key.segments, seen)
    call_many('ZREM', key.segments, batch.forgets)
    meta.appended, meta.appended_at = meta.appended + 1, arrival
    meta.observations = math.min(meta.observations + batch.count, 2 ^ 62)
    meta.segments = meta.segments + unseen - #batch.forgets
    meta.pending_bytes = meta.pending_bytes + #delta
    meta.pending_cells = meta.pending_cells + batch.cells
    local entry = { text(meta.appended), time, text(batch.count), text(#delta), text(batch.cells) }
    push(arrivals, entry[1], table.concat(entry, ' '))
  end
  local number = last_counted(meta.appended) -- An empty batch has that of the one before it.
  if receipt then write_receipt(batch.key, receipt .. ' ' .. batch.fingerprint .. ' ' .. text(number)) end
  return 'stored', number
end

-- A replica has one call in flight for a model, and numbers its calls. That makes a resent call
-- harmless even where the batches have no idempotency keys.
local last = call('HGET', key.writers, args.replica)
local last_call, reply = string.match(last or '', '^(%d+) %d+ (.*)$')
last_call = tonumber(last_call) or 0
if args.call < last_call then return 'abandoned' end

if args.call > last_call then
  if not last then forget_old_writers() end
  -- A few at a time, but more than the group adds, so that no call is slow.
  forget_old_receipts(limits, 2 * #args.batches + 100)
  local outcomes, deltas = {}, read_blobs()
  for i, batch in ipairs(args.batches) do
    local outcome, number, expired = store(batch, deltas[i])
    outcomes[i] = { outcome, number or 0, meta.incarnation, expired }
  end
  call_many('ZADD', key.arrivals, arrivals)
  write_meta(meta, {
    appended = meta.appended,
    appended_at = meta.appended_at,
    observations = meta.observations,
    segments = meta.segments,
    pending_bytes = meta.pending_bytes,
    pending_cells = meta.pending_cells,
  })
  if needs_refit(meta) then call('SADD', key.due, args.name) end
  reply = cjson.encode(outcomes)
end

-- Written on a resend too: WAIT waits only for what its own connection wrote.
call('HSET', key.writers, args.replica, text(args.call) .. ' ' .. text(now) .. ' ' .. reply)
return { reply }
