-- The time in ms up to which a partition's log has been processed, and the symbols of its instruments.
-- KEYS: head, log, instruments
local offset = redis.call('HGET', KEYS[1], 'offset') or '0-0'
local oldest = redis.call('XRANGE', KEYS[2], '(' .. offset, '+', 'COUNT', 1)[1]
return {oldest and oldest[1]:match('%d+') - 1 or now, redis.call('HKEYS', KEYS[3])}
