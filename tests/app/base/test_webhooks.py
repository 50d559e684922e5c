"""Deliveries go to a receiver on loopback. The rule on addresses is tested with no connection made."""

import json
import socket
import ssl
import threading
from datetime import timedelta
from ipaddress import ip_address, ip_network

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from sqlalchemy import update
from standardwebhooks import Webhook, WebhookVerificationError

from app.base.db.columns import now
from app.base.db.paging import Paging
from app.base.jobs import service as jobs
from app.base.settings import Settings
from app.base.webhooks import sender, service
from app.base.webhooks.addresses import check_address, is_allowed, parse_url
from app.base.webhooks.sender import Sender
from app.base.webhooks.tables import deliveries
from mixwell.errors import Invalid, TooLarge, quote_private
from tests.support.api import eventually, ok, refused
from tests.support.servers import webhook_receiver, without_pool

LOOPBACK = Settings(webhook_networks="127.0.0.0/8")
on_sqlite = pytest.mark.parametrize("backend", ["sqlite"])


def register(db, url, **fields):
    with db.write() as conn:
        return service.create(conn, service.WebhookRequest(url=url, **fields))


def emit(db, kind="check.failed", sentence="A check failed.", **data):
    with db.write() as conn:
        service.emit(conn, kind, sentence, data)


def listed(db):
    with db.read() as conn:
        return service.list_deliveries(conn, Paging()).items


def ended(db):
    return eventually(lambda: all(item.state != "pending" for item in listed(db)) and listed(db))


def resolve_to(monkeypatch, *answers):
    """Each look-up of hooks.test gives the next list of addresses. No name server is asked."""
    real, left = socket.getaddrinfo, list(answers)

    def look_up(host, *args, **kwargs):
        if host in ("hooks.test", b"hooks.test"):
            return [(0, 0, 0, "", (address, 0)) for address in left.pop(0)]
        return real(host, *args, **kwargs | {"flags": socket.AI_NUMERICHOST})

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


def test_only_public_addresses_are_allowed():
    private = """0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.1.1 172.16.0.1 192.0.0.8 192.168.1.1 198.18.0.1
        224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1
        2001::1 2001:db8::1 2002:a00:1:: fc00::1 fe80::1 fec0::1 ff0e::1"""
    assert [text for text in private.split() if is_allowed(ip_address(text), ())] == []
    for text in ("11.0.0.1", "172.32.0.1", "2600::1", "::ffff:11.0.0.1", "64:ff9b::11.0.0.1"):
        assert is_allowed(ip_address(text), ())
    networks = Settings(webhook_networks="10.1.0.0/16, fc00::/7").webhook_networks
    assert networks == (ip_network("10.1.0.0/16"), ip_network("fc00::/7"))
    tried = ("10.1.2.3", "::ffff:10.1.2.3", "fd00::1", "10.2.0.1")
    assert [is_allowed(ip_address(text), networks) for text in tried] == [True, True, True, False]


@pytest.mark.parametrize(
    "url", ["", "hooks.test", "ftp://hooks.test", "http://", "http://a:99999", "http://[x"]
)
def test_a_url_must_be_http(url):
    with pytest.raises(Invalid, match="url: must be an address"):
        parse_url(url)


def test_a_name_is_refused_if_any_of_its_addresses_is(monkeypatch):
    resolve_to(monkeypatch, ["11.0.0.1", "10.0.0.1"])
    with pytest.raises(Invalid, match=r"10\.0\.0\.1, which is not public"):
        check_address("https://hooks.test", Settings())


def test_two_senders_deliver_each_event_once_to_the_webhooks_that_want_it(db):
    with webhook_receiver() as receiver:
        secret = register(db, f"{receiver.url}/all").secret
        register(db, f"{receiver.url}/slack", events=["study.decided"], format="slack")
        for number in range(8):
            emit(db, number=number)
        emit(db, "study.decided", f"Ship <!channel> & {quote_private('s17')}.", at=now())
        with pytest.raises(KeyError), db.write() as conn:  # noqa: PT012
            service.emit(conn, "job.failed", "This is rolled back.", {})
            raise KeyError
        with Sender(db, LOOPBACK), Sender(db, LOOPBACK):
            assert [(item.state, item.attempts) for item in ended(db)] == [("delivered", 1)] * 10
    (slack,) = [json.loads(call.body) for call in receiver.calls if call.path == "/slack"]
    assert slack["text"] == "Ship &lt;!channel&gt; &amp; ‹hidden›."
    calls = [call for call in receiver.calls if call.path == "/all"]
    bodies = [Webhook(secret).verify(call.body, call.headers) for call in calls]
    assert {tuple(body) for body in bodies} == {("type", "timestamp", "data")}
    assert sorted(body["data"].get("number", 8) for body in bodies) == list(range(9))
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(calls[0].body + b" ", calls[0].headers)


@on_sqlite
def test_attempts_back_off_then_end_and_follow_no_redirect(db, monkeypatch):
    with webhook_receiver(lambda call: 410 if call.path == "/gone" else 307) as receiver:
        register(db, f"{receiver.url}/moved")
        emit(db)
        with Sender(db, LOOPBACK) as sending:
            for attempts, seconds in enumerate(sender.RETRY_SECONDS, 1):
                due = listed(db)[0].next_attempt_at
                monkeypatch.setattr(sender, "now", lambda due=due: due)
                sending.wake()
                (item,) = eventually(
                    lambda n=attempts: len(receiver.calls) == n and not sending._sending and listed(db)
                )
                assert (item.state, item.attempts) == ("pending", attempts)
                assert seconds <= (item.next_attempt_at - sender.now()).total_seconds() <= 1.2 * seconds
            monkeypatch.setattr(sender, "now", lambda: item.next_attempt_at)
            register(db, f"{receiver.url}/gone")
            with db.write() as conn:
                service.send_test(conn, service.list_webhooks(conn, Paging()).items[0].id)
            gone, moved = ended(db)
    assert (gone.state, gone.attempts, moved.state, moved.attempts) == ("failed", 1, "failed", 12)
    assert "Redirects are not followed" in moved.outcome
    assert {(call.path, call.headers["webhook-id"]) for call in receiver.calls} == {
        ("/moved", moved.id),
        ("/gone", gone.id),
    }
    with db.write() as conn:
        conn.execute(
            update(deliveries).where(deliveries.c.id == gone.id).values(created_at=now() - sender.KEPT)
        )
    sender.forget_old(db)
    assert listed(db) == [moved]


@on_sqlite
def test_a_receiver_that_hangs_meets_a_deadline_and_holds_up_no_other(db, monkeypatch):
    release = threading.Event()
    with webhook_receiver(lambda call: release.wait() and 200) as slow, webhook_receiver() as quick:
        register(db, slow.url)
        for _ in range(20):
            emit(db)
        register(db, quick.url)
        emit(db)
        try:
            with Sender(db, LOOPBACK):
                eventually(lambda: quick.calls and slow.calls)
                assert len(slow.calls) == 1
            monkeypatch.setattr(sender, "DEADLINE_SECONDS", 0.2)
            with Sender(db, LOOPBACK):
                eventually(lambda: "No answer in time." in [item.outcome for item in listed(db)])
        finally:
            release.set()


@on_sqlite
def test_each_delivery_checks_the_name_again_and_uses_the_address_that_it_checked(db, monkeypatch, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=hooks.test")
    draft = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now() - timedelta(1), now() + timedelta(1)
    )
    draft = draft.add_extension(x509.SubjectAlternativeName([x509.DNSName("hooks.test")]), critical=False)
    pem, file = serialization.Encoding.PEM, tmp_path / "receiver.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.write_bytes(private + draft.sign(key, hashes.SHA256()).public_bytes(pem))
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(file)
    trusted = [ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.create_default_context(cafile=file)]
    monkeypatch.setattr(sender, "_tls_context", lambda: trusted.pop(0))
    resolve_to(monkeypatch, *[["127.0.0.1"]] * 3)

    def outcome(settings):
        with db.write() as conn:
            conn.execute(deliveries.delete())
        emit(db)
        with Sender(db, settings):
            return eventually(lambda: listed(db)[0].outcome)

    monkeypatch.setattr(sender, "RETRY_SECONDS", ())
    with webhook_receiver(tls=tls) as receiver:
        register(db, f"https://hooks.test:{receiver.server_port}/in")
        assert "not public" in outcome(Settings())
        assert "CERTIFICATE_VERIFY_FAILED" in outcome(LOOPBACK)
        assert outcome(LOOPBACK) == "HTTP 200"
    assert [call.headers["host"] for call in receiver.calls] == [f"hooks.test:{receiver.server_port}"]


def test_a_request_that_keeps_failing_raises_one_alert(db):
    register(db, "http://127.0.0.1")  # nothing sends in this test
    for limit, state in [(1, "failed"), (1, "failed"), (2, "cancelled"), (3, "succeeded"), (4, "failed")]:
        with db.write() as conn:
            jobs.end(conn, jobs.submit(conn, LOOPBACK, "refresh", Paging(limit=limit)).id, state, error="No.")
    assert [item.type for item in listed(db)] == ["job.failed"] * 2


@on_sqlite
def test_the_number_of_webhooks_is_limited(db, monkeypatch):
    monkeypatch.setattr(service, "MAX_WEBHOOKS", 1)
    register(db, "http://127.0.0.1")
    with pytest.raises(TooLarge, match="limit"):
        register(db, "http://127.0.0.1")


@on_sqlite
def test_a_failed_job_is_told_of_after_a_kill_and_webhooks_are_managed_over_http(db, tmp_path):
    def serving():
        return without_pool(tmp_path, db.url, webhook_networks="127.0.0.1/32")

    def newest():
        return ok(api.get(f"/v1/webhooks/{made['id']}/deliveries"))["items"][0]

    with webhook_receiver(lambda call: 500) as receiver:
        with serving() as server, server.client() as api:
            refused(api.post("/v1/webhooks", json={"url": "http://127.0.0.2"}), 422, "WEBHOOK_NETWORKS")
            refused(
                api.post("/v1/webhooks", json={"url": receiver.url, "events": ["typo"]}), 422, "job.failed"
            )
            made = ok(api.post("/v1/webhooks", json={"url": receiver.url}), 201)
            assert ok(api.get("/v1/webhooks"))["items"] == [{k: v for k, v in made.items() if k != "secret"}]
            with db.write() as conn:
                job = jobs.submit(conn, LOOPBACK, "analysis", Paging())
                jobs.end(conn, job.id, "failed", error=f"Cluster {quote_private('s17')} is odd.")
            eventually(lambda: newest()["outcome"] == "HTTP 500")
            metrics = api.get("/metrics").text
            server.process.kill()
        assert "mixwell_webhooks_pending 1.0" in metrics
        assert 'mixwell_alerts_total{type="guardrail.breached"} 0.0' in metrics
        receiver.answer = lambda call: 204
        with serving() as server, server.client() as api:
            eventually(lambda: newest()["state"] == "delivered")
            body = Webhook(made["secret"]).verify(receiver.calls[-1].body, receiver.calls[-1].headers)
            assert (body["type"], body["data"]["job_id"]) == ("job.failed", job.id)
            assert body["data"]["error"] == "Cluster ‹hidden› is odd."
            ok(api.post(f"/v1/webhooks/{made['id']}/test"), 202)
            eventually(lambda: json.loads(receiver.calls[-1].body)["type"] == "webhook.test")
            assert api.delete(f"/v1/webhooks/{made['id']}").status_code == 204
            refused(api.get(f"/v1/webhooks/{made['id']}/deliveries"), 404, "no webhook")
