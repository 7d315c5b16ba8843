-- Frees the places of those symbols whose ticks were due in the log by a given time.
-- KEYS: symbols, reservations, withdrawals. ARGV: that time in ms, or '' for any; then the symbols
local freed = 0
for i = 2, #ARGV do
  redis.call('ZADD', KEYS[2], 'NX', whole(now), ARGV[i])  -- Version 0.1.0 kept no reservations.
  if ARGV[1] == '' or tonumber(redis.call('ZSCORE', KEYS[2], ARGV[i])) <= tonumber(ARGV[1]) then
    redis.call('ZREM', KEYS[2], ARGV[i])
    freed = freed + redis.call('SREM', KEYS[1], ARGV[i])
  end
end
if freed > 0 then
  redis.call('INCR', KEYS[3])
end
