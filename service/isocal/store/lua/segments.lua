#!lua flags=no-writes
-- Lists the segments, each with the microsecond of its last batch, and gives the time now.

local meta = read_meta()
if not meta then return 'missing' end
if meta.format ~= '1' then
  return { text(now_in_microseconds), call('ZRANGE', key.segments, 0, -1, 'WITHSCORES') }
end

-- Format 1 kept no times, so they count from the migration, which is still to come.
local segments = {}
for _, name in ipairs(call('SMEMBERS', key.segments)) do push(segments, name, text(now_in_microseconds)) end
return { text(now_in_microseconds), segments }
