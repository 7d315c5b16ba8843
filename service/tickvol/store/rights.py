"""Checks that the store's user may do all that the process will ask, before any tick depends on it."""

from tickvol.store.connections.client import Client, Script, together
from tickvol.store.keys import PartitionKeys, ServiceKeys
from tickvol.store.log.tail import log_channel

_RIGHTS = Script("rights", flags="no-writes")
_ACTIVITY = "The check of the store's rights"

# Each command has arguments enough for the server to find its keys and channels.
_EVERY_ROLE = (
    "EVAL script 1 {key}; EVALSHA digest 1 {key}; GET {key}; SET {key} 0; INCR {service}; "
    "HGET {key} f; HMGET {key} f; HGETALL {key}; HSET {key} f 0; HDEL {key} f; HINCRBY {key} f 0; "
    "HINCRBYFLOAT {service} f 0; SADD {service} m; SREM {service} m; SCARD {service}; SISMEMBER {service} m; "
    "ZADD {key} 0 m; ZREM {key} m; ZRANGE {key} 0 0; ZCOUNT {key} 0 0; XADD {key} * f 0; XRANGE {key} - +; "
    "HKEYS {key}; SMEMBERS {service}; ZSCORE {service} m; SPUBLISH {log} m"
)
_API = "LRANGE {key} 0 0; XREVRANGE {key} + -; SSUBSCRIBE {feed}; PING"
_WORKER = (
    "LRANGE {key} 0 0; RPUSH {key} 0; UNLINK {key}; XREAD STREAMS {key} 0; XTRIM {key} MINID 0; "
    "SPUBLISH {feed} m; SSUBSCRIBE {log}; PING"
)
_NEEDS = {
    "all": (_EVERY_ROLE, _API, _WORKER),
    "api": (_EVERY_ROLE, _API),
    "worker": (_EVERY_ROLE, _WORKER),
    "source": (_EVERY_ROLE,),
}


async def check_rights(client: Client, partitions: list[PartitionKeys], role: str) -> None:
    """Reports to the client's health what the role needs and may not do, on these partitions' servers."""
    needs = "; ".join(_NEEDS[role]).split("; ")

    async def refused(keys: PartitionKeys) -> list[str]:
        names = {
            "key": keys.head,
            "service": ServiceKeys.symbols,
            "feed": keys.feed,
            "log": log_channel(keys),
        }
        places = await client.run(keys.slot, _RIGHTS, (keys.head,), *(need.format(**names) for need in needs))
        return [needs[place - 1].split()[0] for place in places]

    if lacking := sorted(
        {name for names in await together(list(map(refused, partitions))) for name in names}
    ):
        reason = f"the ACL must let this user run {', '.join(lacking)} on the keys and channels tickvol:*"
        client.health.fail(_ACTIVITY, reason)
    else:
        client.health.recover(_ACTIVITY)
