-- Runs a worker's commands, all or none, and only once. The result is 1, 0 if fenced, or an error's text.
-- KEYS 4 on: those that the commands use
-- ARGV 5 on: the fencing token; the newest log entry consumed, or ''; the commands, packed. Each is its
--   key's index and its number of words (two bytes each), then each word after its length (four bytes)
if repeated then
  return {now, loss, 1}
end
local fence, newest = unpack(redis.call('HMGET', head, 'fence', 'last'))
if loss ~= NONE or fence ~= ARGV[5] then
  return {now, loss, 0}
end
if ARGV[6] ~= '' and ARGV[6] ~= newest and #redis.call('XRANGE', log, ARGV[6], ARGV[6]) == 0 then
  declare_loss()
  return {now, loss, 0}
end

-- An error would not undo the commands before it, so the rest must run too.
local result, packed, at = 1, ARGV[7], 1
while at <= #packed do
  local key, count, from = struct.unpack('<HH', packed, at)
  local words = {struct.unpack('<' .. string.rep('I4c0', count), packed, from)}
  local reply = redis.pcall(words[1], KEYS[key], unpack(words, 2, count))
  if type(reply) == 'table' and reply.err then
    result = words[1] .. ': ' .. reply.err
  end
  at = words[count + 1]
end
confirm()
return {now, loss, result}
