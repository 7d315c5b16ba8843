-- A partition's owner or '', its backlog in ticks, the age in ms of its oldest unprocessed entry,
-- and the last entry that was processed.
-- KEYS: head, log
local owner, expires, offset, appended, consumed =
  unpack(redis.call('HMGET', KEYS[1], 'owner', 'expires', 'offset', 'appended', 'consumed'))
local oldest = redis.call('XRANGE', KEYS[2], '(' .. (offset or '0-0'), '+', 'COUNT', 1)[1]
return {
  (tonumber(expires) or 0) > now and owner or '',
  (tonumber(appended) or 0) - (tonumber(consumed) or 0),
  oldest and math.max(0, now - oldest[1]:match('%d+')) or 0,
  offset or '',
}
