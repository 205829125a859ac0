#!lua
-- Creates a model, or replaces the config that the caller last saw.

local meta = read_meta()
local resent = meta and meta.config_id == args.token
local unchanged = meta and args.replaces
  and (meta.config == args.config or (args.unchanged and meta.config_id == args.replaces))
if resent or unchanged then
  write_meta(meta, { config = meta.config }) -- WAIT waits only for what its own connection wrote.
  return 'done'
end
if (meta and meta.config_id) ~= args.replaces then return 'stale' end
if meta and meta.appended > 0 and args.only_if_empty then return 'has_cells' end

if meta then
  migrate(meta)
  if meta.appended > 0 then call('SADD', key.due, args.name) end
else
  meta = { format = FORMAT, incarnation = args.token, fitted_id = '', lineage = '', undone = '[]' }
  for _, counter in ipairs(COUNTERS) do meta[counter] = 0 end
  for _, counter in ipairs(COUNTERS_SINCE_FORMAT_2) do meta[counter] = 0 end
  clear_keys_of_format_2()
  write_meta({}, meta)
  call('ZADD', key.names, 0, args.name)
end
write_meta(meta, { config = args.config, config_id = args.token, error = '' })
announce()
return 'done'
