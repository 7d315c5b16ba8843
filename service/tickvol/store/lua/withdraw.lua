-- Frees the symbols' places.
-- KEYS: symbols, withdrawals. ARGV: the symbols
if redis.call('SREM', KEYS[1], unpack(ARGV)) > 0 then
  redis.call('INCR', KEYS[2])
end
