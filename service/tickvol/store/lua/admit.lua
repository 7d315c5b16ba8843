-- Adds symbols while there is room, and answers those for which there is none.
-- KEYS: symbols, reservations
-- ARGV: the limit, the milliseconds within which the symbols' ticks will be in the log, then the symbols
local room, due, refused = ARGV[1] - redis.call('SCARD', KEYS[1]), whole(now + ARGV[2]), {}
for i = 3, #ARGV do
  if room > 0 or redis.call('SISMEMBER', KEYS[1], ARGV[i]) == 1 then
    room = room - redis.call('SADD', KEYS[1], ARGV[i])
    redis.call('ZADD', KEYS[2], due, ARGV[i])
  else
    refused[#refused + 1] = ARGV[i]
  end
end
return refused
