-- What makes a write count once: receipts for the callers' keys, and the replicas' last calls.

local WRITER_SECONDS = 3600

local function write_receipt(slot, receipt)
  call('HSET', key.receipts, slot, receipt)
  call('ZADD', key.receipt_times, string.format('%.6f', now_in_microseconds / 1e6), slot)
end

-- Forgets up to `most` receipts that are too old or too many. Returns how many it forgot.
local function forget_old_receipts(limits, most)
  local surplus = call('ZCARD', key.receipt_times) - limits.receipts
  local expired = call('ZCOUNT', key.receipt_times, '-inf', now - limits.receipt_seconds)
  local count = math.min(math.max(surplus, expired), most)
  if count > 0 then
    call_many('HDEL', key.receipts, call('ZRANGE', key.receipt_times, 0, count - 1))
    call('ZREMRANGEBYRANK', key.receipt_times, 0, count - 1)
  end
  return count
end

local function forget_old_writers()
  for replica, last in pairs(read_hash(key.writers)) do
    local time = tonumber(string.match(last, '^%d+ (%d+)')) or 0
    if time < now - WRITER_SECONDS then call('HDEL', key.writers, replica) end
  end
end
