#!lua flags=no-writes
-- Reads the state of the newest version, for a report or for the refit that holds args.claim.

local meta = read_meta()
-- The claim is checked on the server that gives the data: another may lag behind it.
if args.claim and call('HGET', key.claims, args.replica) ~= args.claim then return 'superseded' end
if not meta then return 'missing' end

local token, parts, since = token_of(meta.version) or '', nil, 0
if meta.format == '1' then
  parts = call('HGETALL', key.states)
else
  parts, since = read_parts(STATE, meta, meta.version, token, args.held)
end
return { call('HGETALL', key.meta), token, since, parts }
