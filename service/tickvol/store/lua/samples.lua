-- The last log entry that a partition has processed, and its next entries of one portfolio's samples.
-- KEYS: head, samples. ARGV: the entry to read after, how many entries
return {
  redis.call('HGET', KEYS[1], 'offset') or '',
  redis.call('XRANGE', KEYS[2], '(' .. ARGV[1], '+', 'COUNT', ARGV[2]),
}
