#!lua
-- Stores a group of batches, each on its own merits. ARGV[i + 1] is the delta of args.batches[i].

local meta = read_meta()
if not meta then return 'missing' end
check_types({ deltas = 'list', segments = 'set', receipts = 'hash', receipt_times = 'zset' })

local now = tonumber(redis.call('TIME')[1])
local limits = args.limits

local function forget_old_receipts()
  local surplus = redis.call('ZCARD', key.receipt_times) - limits.receipts
  local expired = redis.call('ZCOUNT', key.receipt_times, '-inf', now - limits.receipt_seconds - 1)
  -- A few at a time, but more than the group adds, so that no call is slow.
  local count = math.min(math.max(surplus, expired), 2 * #args.batches + 100)
  local popped = count > 0 and redis.call('ZPOPMIN', key.receipt_times, count) or {}
  for i = 1, #popped, 2 do redis.call('HDEL', key.receipts, popped[i]) end
end

local function forget_old_writers()
  local flat = redis.call('HGETALL', key.writers)
  for i = 1, #flat, 2 do
    local time = tonumber(string.match(flat[i + 1], '^%d+ (%d+)')) or 0
    if time < now - 3600 then redis.call('HDEL', key.writers, flat[i]) end
  end
end

local function unseen_segments(batch)
  local unseen = {}
  for _, segment in ipairs(batch.segments) do
    if redis.call('SISMEMBER', key.segments, segment) == 0 then unseen[#unseen + 1] = segment end
  end
  return unseen
end

-- Returns the outcome, and the number that the batch has among the model's batches.
local function store(batch, delta)
  local receipt = batch.key and redis.call('HGET', key.receipts, batch.key)
  if receipt then
    local sequence = tonumber(string.match(receipt, '^#(%d+)') or 0)
    if tonumber(batch.sequence) < sequence then return 'stale_sequence' end
    if tonumber(batch.sequence) == sequence then
      local fingerprint, number = string.match(receipt, '(%x+) (%d+)$')
      if fingerprint ~= batch.fingerprint then return 'key_reused' end
      return 'duplicate', tonumber(number)
    end
  end

  if batch.config_id ~= meta.config_id then return 'stale' end
  local unseen = unseen_segments(batch)
  if #unseen > 0 and meta.segments + #unseen > limits.segments then return 'too_many_segments' end
  if batch.cells > 0 then
    -- Which scores are new is known only once they are folded, so all count as new until then.
    if meta.cells + batch.cells > limits.cells then return 'too_many_cells' end
    if meta.cells + meta.pending_cells + batch.cells > limits.cells then return 'backlog' end
  end
  if meta.pending_bytes > 0 and meta.pending_bytes + #delta > limits.bytes then return 'backlog' end

  if #delta > 0 then
    redis.call('RPUSH', key.deltas, delta)
    for _, segment in ipairs(unseen) do redis.call('SADD', key.segments, segment) end
    meta.appended = meta.appended + 1
    meta.observations = math.min(meta.observations + batch.count, 2 ^ 62)
    meta.segments = meta.segments + #unseen
    meta.pending_bytes = meta.pending_bytes + #delta
    meta.pending_cells = meta.pending_cells + batch.cells
  end
  if batch.key then
    redis.call('HSET', key.receipts, batch.key, '#' .. batch.sequence .. ' ' .. batch.fingerprint .. ' ' .. meta.appended)
    redis.call('ZADD', key.receipt_times, now, batch.key)
  end
  return 'stored', meta.appended
end

-- A replica has one call in flight for a model, and numbers its calls. That makes a resent call
-- harmless even where the batches have no idempotency keys.
local last = redis.call('HGET', key.writers, args.replica)
local last_call, reply = string.match(last or '', '^(%d+) %d+ (.*)$')
last_call = tonumber(last_call) or 0
if args.call < last_call then return 'abandoned' end

if args.call > last_call then
  if not last then forget_old_writers() end
  forget_old_receipts()
  local outcomes = {}
  for i, batch in ipairs(args.batches) do
    local outcome, number = store(batch, ARGV[i + 1])
    outcomes[i] = { outcome, number or 0, meta.incarnation }
  end
  write_meta({
    appended = meta.appended,
    observations = meta.observations,
    segments = meta.segments,
    pending_bytes = meta.pending_bytes,
    pending_cells = meta.pending_cells,
  })
  if needs_refit(meta) then redis.call('SADD', key.due, args.name) end
  reply = cjson.encode(outcomes)
end

-- Written on a resend too: WAIT waits only for what its own connection wrote.
redis.call('HSET', key.writers, args.replica, args.call .. ' ' .. now .. ' ' .. reply)
return { reply }
