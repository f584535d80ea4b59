"""TLS that is missing or wrong, on either side of the way to a real scheduler, ends in its remedy."""

import json
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import pytest
from distributed import Scheduler, Security, SpecCluster

from airlink.errors import BadInput, RunFailed
from orchestrator.dask.client import connect, quiet
from tests.recipes_rig import KEY_FILE, make_keys


def settings(home):
    return dask.config.collect([home / ".config/dask"], env={})["distributed"]


@contextmanager
def as_user(home, changes=None):
    """With the settings in that home folder, and `changes` to those under distributed.comm."""
    merged = dask.config.merge(dask.config.get("distributed"), settings(home) if home else {})
    changes = {f"distributed.comm.{key}": value for key, value in (changes or {}).items()}
    with dask.config.set(distributed=merged), dask.config.set(changes):
        yield


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return Path(make_keys(tmp_path_factory.mktemp("home")))


@pytest.fixture(scope="module")
def places(home):
    """HOST:PORT of a scheduler with the manual's settings, and of a plain one."""
    options = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    found = {}
    with ExitStack() as stack:
        for name, user, protocol in (("secured", home, "tls"), ("plain", None, "tcp")):
            scheduler = {"cls": Scheduler, "options": options | {"protocol": protocol}}
            with quiet(), as_user(user):
                hub = stack.enter_context(SpecCluster(scheduler=scheduler))
            found[name] = hub.scheduler_address.partition("://")[2]
        yield found


def reach(scheduler):
    with connect(scheduler, None, 3, print) as (client, _):
        return client.scheduler.address


def test_what_fits_gets_through(home, places):
    secured, plain = f"tls://{places['secured']}", f"tcp://{places['plain']}"
    assert reach(plain) == plain
    with as_user(home):
        assert reach(secured) == secured
    with as_user(home, {"require-encryption": False}):
        assert reach(plain) == plain


@pytest.mark.parametrize(
    ("address", "has_keys", "words"),
    [
        ("tcp://{secured}", False, "it speaks TLS. Write its address as tls://{secured}, and copy its key"),
        ("tcp://{secured}", True, r"it speaks TLS. Write its address as tls://{secured}\.$"),
        ("{secured}", True, r"it speaks TLS. Write its address as tls://{secured}\.$"),
        ("tls://{plain}", True, "it does not speak TLS. Start it with --protocol tls"),
        ("tcp://{plain}", True, "require TLS, and it has none.* DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"),
    ],
)
def test_the_wrong_protocol(home, places, address, has_keys, words):
    with as_user(home if has_keys else None), pytest.raises(RunFailed, match=words.format(**places)):
        reach(address.format(**places))


def test_another_clusters_keys(home, places):
    other = Security.temporary()
    own = {"tls.client.cert": other.tls_client_cert, "tls.client.key": other.tls_client_key}
    with as_user(home, own), pytest.raises(RunFailed, match=r"turned away this machine's TLS key\. Copy"):
        reach(f"tls://{places['secured']}")
    all_other = own | {"tls.ca-file": other.tls_ca_file}
    with as_user(home, all_other), pytest.raises(RunFailed, match=r"do not accept its certificate .* Copy"):
        reach(f"tls://{places['secured']}")


def test_no_keys_are_refused_at_once_even_by_a_scheduler_file(places, tmp_path):
    (tmp_path / "hub.json").write_text(json.dumps({"address": f"tls://{places['secured']}"}))
    for scheduler in (f"tls://{places['secured']}", str(tmp_path / "hub.json")):
        with pytest.raises(BadInput, match=r"needs TLS keys, and Dask's settings here name none\. Copy"):
            reach(scheduler)


@pytest.mark.parametrize(("kept", "why"), [(None, "No such file"), (1000, "no certificate with its key")])
def test_a_key_file_that_does_not_load_is_named(home, places, tmp_path, kept, why):
    file = tmp_path / "cut.pem"
    if kept:
        file.write_text((home / KEY_FILE).read_text()[:kept])
    with as_user(home, {"tls.client.cert": str(file)}), pytest.raises(BadInput, match=why) as caught:
        reach(f"tls://{places['secured']}")
    assert str(file) in str(caught.value)


def test_a_key_in_the_settings_is_not_shown(home, places):
    text = (home / KEY_FILE).read_text()[:1000]
    with as_user(home, {"tls.client.cert": text}), pytest.raises(BadInput, match="Cannot load") as caught:
        reach(f"tls://{places['secured']}")
    assert "PRIVATE KEY" not in str(caught.value)
