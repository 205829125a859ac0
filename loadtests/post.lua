-- wrk ... -- BODIES_FILE API_KEY CONTENT_TYPE PAUSE_MS. Prints the results as one line of JSON.
-- In the file, each body follows a line that has its length. They are sent in turn.

local requests, sent, pause = {}, 0, 0

function init(args)
  local file = io.open(args[1], 'rb')
  wrk.headers['Authorization'] = 'Bearer ' .. args[2]
  wrk.headers['Content-Type'] = args[3]
  pause = tonumber(args[4])
  for length in file:lines() do
    requests[#requests + 1] = wrk.format('POST', nil, nil, file:read(tonumber(length)))
  end
end

function request()
  sent = sent + 1
  return requests[sent % #requests + 1]
end

if os.getenv('PACED') then
  function delay() return pause end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"rate": %f, "p50": %f, "p99": %f, "failures": %d}',
    summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1e3,
    latency:percentile(99) / 1e3,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout
  ))
end
