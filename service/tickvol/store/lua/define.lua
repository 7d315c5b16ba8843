-- Stores a portfolio's definition. The result is its version, or '' if there is no room for another.
-- A version is two times in microseconds: when the portfolio was made, and when it was last changed.
-- KEYS: versions, definitions. ARGV: its name, the definition or '' to delete it, the most portfolios
local old = redis.call('HGET', KEYS[1], ARGV[1])
if ARGV[2] == '' then
  redis.call('HDEL', KEYS[1], ARGV[1])
  redis.call('HDEL', KEYS[2], ARGV[1])
  return old or ''
elseif not old and #redis.call('HKEYS', KEYS[1]) >= tonumber(ARGV[3]) then
  return ''
end
local micros = time[1] * 1000000 + time[2]
local born, changed = (old or whole(micros) .. ' 0'):match('(%d+) (%d+)')
local version = born .. ' ' .. whole(math.max(micros, changed + 1))
redis.call('HSET', KEYS[1], ARGV[1], version)
redis.call('HSET', KEYS[2], ARGV[1], version .. '\n' .. ARGV[2])
return version
