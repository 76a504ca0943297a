-- Adds a call record to KEYS[1], and gives those past a place, with the count of KEYS[2]. See pool.rs.
local deeds, deed, seen, lifetime, kept = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local last = tonumber(redis.call('ZREVRANGE', deeds, 0, 0, 'WITHSCORES')[2]) or 0
local news = last > tonumber(seen) and redis.call('ZRANGEBYSCORE', deeds, '(' .. seen, '+inf') or {}

-- A place is a time in microseconds, so none is given out again after a loss.
local clock = redis.call('TIME')
local place = math.max(clock[1] * 1e6 + clock[2], last + 1)
if redis.call('ZADD', deeds, 'NX', place, deed) == 0 then place = last end
if last > 0 then redis.call('ZREMRANGEBYRANK', deeds, 0, -1 - kept) end
redis.call('EXPIRE', deeds, lifetime)
return {place, KEYS[2] and redis.call('PFCOUNT', KEYS[2]) or 0, news}
