-- The start of every script that a Writer runs. It answers {now, loss, result}.
-- KEYS: head, log, the writer's mark
-- ARGV: the number of its last confirmed write, when that was, this write's number, a `renumber` order
local head, log, mark_key = KEYS[1], KEYS[2], KEYS[3]
local confirmed, confirmed_at, number = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]
local mark = tonumber(redis.call('GET', mark_key)) or 0
local repeated = mark >= tonumber(number)
local NONE, KNOWN, FOUND = 0, 1, 2
local loss = NONE

local LARGEST_ANNOUNCED = 4096 -- Bytes; tuned. A subscriber that falls far behind is cut off by the server.

-- Each entry names the one before it, so that a reader notices a hole. It is announced to the partition's
-- worker, with its data if that is small. The worker also polls, so a refused announcement loses nothing.
local function append(data, ticks)
  local last, appended = unpack(redis.call('HMGET', head, 'last', 'appended'))
  appended = whole((tonumber(appended) or 0) + ticks)
  last = last or '0-0'
  local id = redis.call('XADD', log, '*', 'after', last, 'appended', appended, 'data', data)
  redis.call('HSET', head, 'last', id, 'appended', appended)
  local small = #data <= LARGEST_ANNOUNCED and data or ''
  redis.pcall('SPUBLISH', log .. ':feed', id .. ' ' .. last .. ' ' .. appended .. ' ' .. small)
end

-- A loss is declared once, however many writers find it.
local function declare_loss()
  loss = KNOWN
  if (tonumber(redis.call('HGET', head, 'lost_at')) or 0) <= confirmed_at then
    loss = FOUND
    redis.call('HSET', head, 'lost_at', whole(math.max(now, confirmed_at + 1)))
    append(ARGV[4], 0)
  end
end

local function confirm()
  redis.call('SET', mark_key, number, 'PX', whole(DAY))
end

if mark < confirmed and now - confirmed_at < DAY / 2 then
  declare_loss()
end
