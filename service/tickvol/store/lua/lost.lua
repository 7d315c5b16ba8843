-- Declares a loss that no writer has found. The epochs promised to deleted instruments may have been used.
-- KEYS 4: successors
confirmed_at = now
declare_loss()
redis.call('DEL', KEYS[4])
