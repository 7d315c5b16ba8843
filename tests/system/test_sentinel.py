"""A primary, a replica and three sentinels."""

from tests.api.harness import Api
from tests.support.in_process import BARS, market
from tests.support.redis_setups import sentinel_set
from tests.support.service import wait_until
from tests.support.traffic import Listener, Sender

SYMBOLS = [f"S{i}" for i in range(24)]


def test_a_failover_under_load_changes_nothing_even_with_a_sentinel_down(tmp_path):
    with (
        sentinel_set(tmp_path) as (primary, replica, sentinels, url),
        Api(tmp_path, redis=url, instruments=BARS) as api,
        primary.client() as old,
        replica.client() as new,
    ):
        api.ws_url = f"ws://127.0.0.1:{api.port}"
        with (
            Listener([api], SYMBOLS) as listener,
            Sender([api], "steady", market(SYMBOLS, 200_000), 120, 1_200) as sender,
        ):
            listener.wait_for(lambda: len(listener.messages) == len(SYMBOLS))
            sentinels[0].kill()
            old.client_pause(60_000, all=False)  # So that the replica has all that was acknowledged.
            wait_until(
                lambda: len({each.info("replication")["master_repl_offset"] for each in (old, new)}) == 1
            )
            primary.kill()
            seen = sender.acknowledged
            sender.wait_for(lambda: sender.acknowledged > seen + 20)
            assert new.info("replication")["role"] == "master"
            listener.expect(ticks := sender.finish())
        wait_until(lambda: api.http.get("/readyz").is_success)
        wait_until(lambda: api.metric("ticks_processed_total") == len(ticks))
        assert api.metric("store_losses_total") == 0
