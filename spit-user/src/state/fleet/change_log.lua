-- One exchange with the change log. See change log.rs, and record.rs for a record's text.
local records, order, ends, state = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local known_epoch, place, witness, witness_head, spare_epoch, limit = unpack(ARGV, 1, 6)

local function stamp(text) return string.sub(text or '', 1, 30) end
local function ending(text) return tonumber(string.sub(text, 31, 41)) or 0 end

local clock = redis.call('TIME')
local now = tonumber(clock[1])

-- An old snapshot or a failover loses the newest records first.
local epoch, last = unpack(redis.call('HMGET', state, 'epoch', 'last'))
local has_lost = epoch == known_epoch and ending(witness_head) > now
  and stamp(redis.call('HGET', records, witness)) < stamp(witness_head)
if not epoch or has_lost then
  epoch = spare_epoch
  redis.call('HSET', state, 'epoch', epoch)
end
if epoch ~= known_epoch then place = 0 end

-- A place is a time in microseconds, so none is given out again after a loss.
last = math.max(tonumber(last) or 0, now * 1e6 + clock[2])
for at = 7, #ARGV, 2 do
  local field, text = ARGV[at], ARGV[at + 1]
  if stamp(redis.call('HGET', records, field)) < stamp(text) then
    last = last + 1
    redis.call('HSET', records, field, text)
    redis.call('ZADD', order, last, field)
    redis.call('ZADD', ends, ending(text), field)
  end
end
if #ARGV > 6 then redis.call('HSET', state, 'last', last) end

local ended = redis.call('ZRANGEBYSCORE', ends, '-inf', now, 'LIMIT', 0, 100)
if #ended > 0 then
  redis.call('HDEL', records, unpack(ended))
  redis.call('ZREM', order, unpack(ended))
  redis.call('ZREM', ends, unpack(ended))
end

local fields = redis.call('ZRANGEBYSCORE', order, '(' .. place, '+inf', 'LIMIT', 0, limit)
if #fields == 0 and epoch == known_epoch and ending(witness_head) > now then
  return {epoch, tonumber(place), witness, witness_head, {}, {}}
end
local texts = {}
if #fields > 0 then
  texts = redis.call('HMGET', records, unpack(fields))
  for at = 1, #fields do texts[at] = texts[at] or '' end
  place = redis.call('ZSCORE', order, fields[#fields])
end
local newest = redis.call('ZREVRANGE', order, 0, 0)[1] or ''
local head = string.sub(redis.call('HGET', records, newest) or '', 1, 41)
return {epoch, tonumber(place), newest, head, fields, texts}
