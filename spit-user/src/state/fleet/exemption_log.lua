-- Adds exemptions to KEYS[1], drops those that are too old, and gives a page of those past a place.
local log, place, limit, lifetime = KEYS[1], ARGV[1], ARGV[2], ARGV[3]

if #ARGV > 3 then
  -- A place is a time in microseconds, so none is given out again after a loss.
  local clock = redis.call('TIME')
  local now = clock[1] * 1e6 + clock[2]
  local last = math.max(tonumber(redis.call('ZREVRANGE', log, 0, 0, 'WITHSCORES')[2]) or 0, now)
  for at = 4, #ARGV do redis.call('ZADD', log, last + at, ARGV[at]) end
  redis.call('ZREMRANGEBYSCORE', log, '-inf', now - lifetime * 1e6)
  redis.call('EXPIRE', log, lifetime)
end

local page = redis.call('ZRANGEBYSCORE', log, '(' .. place, '+inf', 'LIMIT', 0, limit)
if #page > 0 then place = redis.call('ZSCORE', log, page[#page]) end
return {tonumber(place), page}
