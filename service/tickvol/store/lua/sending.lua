-- The name and record of each producer that has written to a partition lately. append.lua explains a record.
-- KEYS: producers, producer times. ARGV: how lately in ms, the most producers
local found = {}
local since = whole(now - ARGV[1])
for _, name in ipairs(redis.call('ZRANGE', KEYS[2], '+inf', since, 'BYSCORE', 'REV', 'LIMIT', 0, ARGV[2])) do
  found[#found + 1] = {name, redis.call('HGET', KEYS[1], name) or ''}
end
return found
