-- The sum of the logs' last positions and the workers' offsets, as milliseconds and counts. Not for clusters.
-- KEYS: each partition's head
local milliseconds, counts = 0, 0
for _, head in ipairs(KEYS) do
  for _, id in ipairs(redis.call('HMGET', head, 'last', 'offset')) do
    local time, count = (id or '0-0'):match('(%d+)-(%d+)')
    milliseconds, counts = milliseconds + time, counts + count
  end
end
return {milliseconds, counts}
