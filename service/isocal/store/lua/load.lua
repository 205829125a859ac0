#!lua flags=no-writes
-- Reads the curves of args.version, or of the version being served.

local meta = read_meta()
if not meta then return 'missing' end

local version = args.version or (meta.pinned > 0 and meta.pinned or meta.version)
local token = token_of(version)
if not token and args.version then return 'not_kept' end
if not token and version > 0 then damaged('the served version is missing') end
local curves, since = read_parts(CURVES, meta, version, token or '', args.held)

return {
  call('HGETALL', key.meta),
  call('HGET', key.stamps, args.name) or '',
  call('HKEYS', key.versions),
  version, token or '', since, curves,
}
