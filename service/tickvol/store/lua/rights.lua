-- Answers the positions, from 1, of the commands that this user may not run. It runs none of them.
-- KEYS: any key on the server to be asked. ARGV: the commands, each with spaces between its words
local refused = {}
for i, command in ipairs(redis.acl_check_cmd and ARGV or {}) do
  local words = {}
  for word in command:gmatch('%S+') do
    words[#words + 1] = word
  end
  local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
  if not (known and allowed) then
    refused[#refused + 1] = i
  end
end
return refused
