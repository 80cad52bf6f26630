"""Run by scripts/test-sdks, against the installed wheel. A person must approve amounts from 50 to 100."""

import base64
import json
import os
import queue
import threading
import time
import traceback
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from decimal import Decimal
from unittest.mock import patch

from agentpay import AgentPay, AgentPayError, ServerEvent, verify_webhook
from support import admin, cut_short, forward, hang_up, refusal, relay, server, streaming_seller

PAYEE = {"network": "sandbox", "token": "usd", "to": "0x" + "22" * 20}
WEATHER = "https://sandbox.invalid/weather"
SELLER = "0x5e11000000000000000000000000000000005e11"
TOKEN = os.environ["AGENTPAY_AGENT_AUTH_TOKEN"]

client = AgentPay()


def dollars():
    (balance,) = client.balance(network="sandbox", token="usd")
    return Decimal(balance["amount"])


def decided_meanwhile(decision, call):
    """Has the owner decide once the call has begun to long-poll."""
    polled = queue.Queue()

    def watch(request):
        if "wait_seconds" in request.path:
            polled.put(request.path.split("?")[0].split("/")[-1])
        return forward(request)

    with server(watch) as (url, _), ThreadPoolExecutor() as pool:
        result = pool.submit(call, AgentPay(url))
        admin(decision, polled.get(timeout=60))
        return result.result()


class Case(unittest.TestCase):
    @contextmanager
    def pays(self, amount):
        before = dollars()
        yield
        self.assertEqual(before - dollars(), Decimal(amount))

    def fails(self, code, call, *arguments, **options):
        with self.assertRaises(AgentPayError) as caught:
            call(*arguments, **options)
        error = caught.exception
        self.assertEqual(error.code, code, error)
        self.assertNotIn(TOKEN, repr(error) + repr(vars(error)) + "".join(traceback.format_exception(error)))
        return error


class Paying(Case):
    def test_each_call_pays_and_keeps_its_labels(self):
        with self.pays("2.5"):
            first = client.transfer(**PAYEE, amount="1.25", memo="tea", metadata={"orderId": 7})
            client.transfer(**PAYEE, amount="1.25")
        self.assertEqual((first["status"], first["receipt"]["success"]), ("confirmed", True))
        stored = client.payment(first["payment_id"])
        self.assertEqual((stored["memo"], stored["metadata"]), ("tea", {"orderId": 7}))

    def test_a_bill_is_paid_once_and_keeps_its_files(self):
        terms = dict(PAYEE, amount=Decimal("1.5"), reference="py-bill", due="2099-01-31")
        bill_id = client.add_bill(**terms, file=b"%PDF-\xff", file_name="bill.pdf")["bill_id"]
        self.assertTrue(client.add_bill(**terms)["replayed"])
        self.assertEqual([bill["bill_id"] for bill in client.bills(status="pending")], [bill_id])
        with self.pays("1.5"):
            self.fails("IdempotencyConflict", client.pay_bill, bill_id, amount=2)
            payment_id = client.pay_bill(bill_id, amount="1.5")["payment_id"]
            self.assertTrue(client.pay_bill(bill_id)["replayed"])
        self.assertEqual((client.bill(bill_id)["status"], client.bill_file(bill_id)), ("paid", b"%PDF-\xff"))
        self.fails("AlreadyPaid", client.cancel_bill, bill_id)
        client.attach(payment_id, file=b"\x00receipt", file_name="receipt.png")
        self.assertEqual(client.attachment(payment_id, name="receipt.png"), b"\x00receipt")

    def test_every_call_takes_every_label(self):
        labels = dict(memo="tea", category="food", metadata={"orderId": 7})
        client.dry_run(**PAYEE, amount="1", reference="py-1", **labels)
        terms = dict(network=PAYEE["network"], token=PAYEE["token"], spender=PAYEE["to"])
        allowed = client.allowance(**terms, amount="0", reference="py-1", **labels)
        bought = client.fetch(WEATHER, reference="py-2", **labels)
        self.assertEqual((allowed["reference"], bought.payment["reference"]), ("py-1", "py-2"))

    def test_a_public_memo_is_refused_on_a_network_that_has_none(self):
        for call in (client.dry_run, client.transfer, client.reserve):
            error = self.fails("InvalidInput", call, **PAYEE, amount="1", public_memo="INV-7")
            self.assertIn("with a public memo", str(error))

    def test_a_given_key_pays_once(self):
        key = '"fäktura 請求 1"'
        with self.pays("1"):
            first, second = (client.transfer(**PAYEE, amount="1", idempotency_key=key) for _ in range(2))
            self.fails("IdempotencyConflict", client.transfer, **PAYEE, amount="2", idempotency_key=key)
        self.assertEqual(
            (first["idempotency_key"], first["replayed"], second["replayed"]), (key, False, True)
        )

    def test_amounts_are_exact(self):
        with self.pays("13.000001"):
            for amount in (Decimal("1E+1"), Decimal("1E-6"), 3):
                client.transfer(**PAYEE, amount=amount)

    def test_bad_input_pays_nothing(self):
        with self.pays("0"):
            for amount in (1.0, True, None, Decimal("NaN"), -1):
                self.fails("InvalidInput", client.transfer, **PAYEE, amount=amount)
            for key in ("", "a\r\nb", 7):
                self.fails("InvalidInput", client.transfer, **PAYEE, amount="1", idempotency_key=key)
            self.fails("InvalidInput", client.transfer, **PAYEE, amount="1", wait=float("nan"))
            self.fails("InvalidInput", client.fetch, WEATHER, max_amount=0.05)
            self.fails("InvalidInput", client.payment, "../wallet")

    def test_a_denial_says_why_and_is_not_retried(self):
        with self.pays("0"), relay() as (url, seen):
            error = self.fails("PolicyDenied", AgentPay(url).transfer, **PAYEE, amount="101")
        self.assertEqual((len(seen), error.status, error.retryable), (1, 403, False))
        self.assertIn(("per_tx", "100"), [(it["kind"], it["limit"]) for it in error.violations])
        self.assertTrue(error.hint and error.idempotency_key)
        self.assertEqual(client.payment(error.payment_id)["status"], "denied")

    def test_a_bridge_reaches_the_daemon_with_all_its_terms(self):
        order = dict(network="sandbox", to_network="base", token="usd", amount="5", fast=True, max_fee="0.1")
        with self.pays("0"), relay() as (url, seen):
            for call in AgentPay(url).bridge_quote, AgentPay(url).bridge:
                self.assertIn("CCTP is not known on sandbox", str(self.fails("InvalidInput", call, **order)))
        self.assertEqual([it.path for it in seen], ["/v1/bridge-quotes", "/v1/bridges"])
        self.assertEqual([json.loads(it.body) for it in seen], [order, order])

    def test_dry_run_and_allowance_move_nothing(self):
        with self.pays("0"):
            decisions = [client.dry_run(**PAYEE, amount=it)["decision"] for it in ("1", "60")]
            allowed = client.allowance(network="sandbox", token="usd", spender=PAYEE["to"], amount="3")
        self.assertEqual(decisions, ["allow", "approve"])
        self.assertEqual(
            (allowed["command"], allowed["status"], allowed["amount"]), ("approve", "confirmed", "3")
        )

    def test_a_reservation_is_executed_once(self):
        with self.pays("0"):
            held = client.reserve(**PAYEE, amount="4")["payment_id"]
            self.assertEqual(client.wait(held)["status"], "approved")
        with self.pays("4"):
            self.assertEqual([client.execute(held)["status"] for _ in range(2)], ["confirmed"] * 2)
        self.fails("AlreadyPaid", client.release, held)

    def test_the_limits_name_the_approval_threshold(self):
        self.assertEqual(client.limits()["spendable"][0]["approve_above"], "49.999999")

    def test_a_release_frees_the_budget(self):
        def left():
            return next(Decimal(it["remaining"]) for it in client.budget() if it["asset"] == "USD")

        before = left()
        held = client.reserve(**PAYEE, amount="4")["payment_id"]
        self.assertEqual(left(), before - 4)
        self.assertEqual(client.release(held)["status"], "cancelled")
        self.assertEqual(left(), before)
        self.fails("Cancelled", client.execute, held)


class Approvals(Case):
    def test_wait_times_out_and_then_sees_the_approval(self):
        with self.pays("0"):
            asked = client.transfer(**PAYEE, amount="50")["payment_id"]
            started = time.monotonic()
            self.assertEqual(client.wait(asked, timeout=1)["status"], "pending_approval")
            self.assertGreaterEqual(time.monotonic() - started, 1)
        with self.pays("50"):
            paid = decided_meanwhile("approve", lambda it: it.wait(asked, timeout=60))
        self.assertEqual(paid["status"], "confirmed")

    def test_wait_until_raises_unless_the_payment_gets_there(self):
        held = client.reserve(token="usd", to=PAYEE["to"], amount="2")["payment_id"]
        error = self.fails("Timeout", client.wait, held[:18], timeout=0, until="confirmed")
        self.assertEqual(error.payment_id, held)
        self.fails("InvalidInput", client.wait, held, until="mined")
        client.execute(held)
        self.assertTrue(client.wait(held, until="final")["final"])

    def test_a_rejection_raises(self):
        with self.pays("0"):
            error = self.fails(
                "ApprovalRejected",
                decided_meanwhile,
                "reject",
                lambda it: it.transfer(**PAYEE, amount="51", wait=60),
            )
        stored = client.payment(error.payment_id)
        self.assertEqual((stored["status"], stored["idempotency_key"]), ("rejected", error.idempotency_key))

    def test_fetch_waits_for_a_person(self):
        limits = ("--min-amount-wei", "1", "--max-amount-wei", "10000")
        rule = admin("add-manual-approval-policy", "--recipient", SELLER, *limits)
        self.addCleanup(admin, "policy", "remove", rule["policy_id"])
        with self.pays("0"):
            asked = client.fetch(WEATHER)
        self.assertEqual((asked.pending, asked.ok, asked.status, asked.text), (True, False, 402, ""))
        with self.pays("0.01"):
            paid = decided_meanwhile(
                "approve", lambda it: it.fetch(WEATHER, idempotency_key=asked.idempotency_key, wait=60)
            )
        self.assertEqual(paid.json()["forecast"], "sunny")
        self.assertEqual(paid.payment["payment_id"], asked.payment["payment_id"])


class Retries(Case):
    def test_lost_answers_pay_once(self):
        with self.pays("3"), relay(hang_up, cut_short) as (url, seen):
            paid = AgentPay(url).transfer(**PAYEE, amount="3")
        self.assertEqual((paid["status"], paid["replayed"]), ("confirmed", True))
        self.assertEqual([it.headers["idempotency-key"] for it in seen], [f'"{paid["idempotency_key"]}"'] * 3)

    def test_a_lost_fetch_pays_once(self):
        with self.pays("0.01"), relay(hang_up) as (url, _):
            response = AgentPay(url).fetch(WEATHER)
        self.assertEqual((response.json()["forecast"], response.payment["replayed"]), ("sunny", True))

    def test_attempts_that_time_out_pay_once(self):
        paid, over = threading.Event(), threading.Event()

        def withhold(request):
            forward(request)
            paid.set()
            over.wait(60)

        with self.pays("0.01"), server(withhold) as (url, seen):
            error = self.fails("ConnectionFailed", AgentPay(url, timeout=0.2, retries=2).fetch, WEATHER)
            paid.wait(60)
            over.set()
            response = client.fetch(WEATHER, idempotency_key=error.idempotency_key)
        self.assertEqual({it.headers["idempotency-key"] for it in seen}, {f'"{error.idempotency_key}"'})
        self.assertEqual((response.json()["forecast"], response.payment["replayed"]), ("sunny", True))

    def test_retries_end_and_the_error_has_the_key(self):
        with self.pays("3"), server(hang_up) as (url, seen):
            error = self.fails("ConnectionFailed", AgentPay(url, retries=1).transfer, **PAYEE, amount="3")
            paid = client.transfer(**PAYEE, amount="3", idempotency_key=error.idempotency_key)
        self.assertEqual((len(seen), error.retryable, paid["replayed"]), (2, True, True))

    def test_silence_times_out(self):
        over = threading.Event()
        with server(lambda _: over.wait(60) and None) as (url, _):
            error = self.fails("ConnectionFailed", AgentPay(url, timeout=0.1, retries=0).wallet)
            over.set()
        self.assertIn("timed out", error.message)

    def test_passing_refusals_are_retried_no_sooner_than_asked(self):
        busy = refusal(429, "RateLimited", headers={"retry-after": "3"})
        faults = (lambda _: (503, {}, b"down"), refusal(424, "RpcUnavailable", retryable=True), busy)
        started = time.monotonic()
        with self.pays("1"), relay(*faults) as (url, seen):
            AgentPay(url).transfer(**PAYEE, amount="1")
        self.assertEqual(len(seen), 4)
        self.assertGreaterEqual(time.monotonic() - started, 3)

    def test_other_refusals_are_not(self):
        for status, code, headers in ((500, "Internal", {}), (429, "RateLimited", {"retry-after": "3600"})):
            with relay(refusal(status, code, headers=headers)) as (url, seen):
                self.fails(code, AgentPay(url).transfer, **PAYEE, amount="1")
            self.assertEqual(len(seen), 1)


class Fetching(Case):
    def test_it_pays_a_402(self):
        with self.pays("0.01"):
            response = client.fetch(WEATHER, max_amount="0.01")
            self.fails("PolicyDenied", client.fetch, WEATHER, max_amount="0.009")
        self.assertEqual((response.status, response.ok, response.payment["amount"]), (200, True, "0.01"))
        self.assertEqual(response.headers["content-type"], "application/json")
        self.assertEqual(response.json(), {"place": "Sandbox", "forecast": "sunny", "celsius": 21})
        self.assertIn('"forecast":"sunny"', response.text)

    def test_free_bodies_go_both_ways(self):
        with server(lambda it: (200, {"content-type": it.headers["accept"]}, it.body)) as (url, seen):
            binary = client.fetch(url, body=b"\xff\x00\xfe", headers={"Accept": "image/png"})
            text = client.fetch(url, body="grüß", headers={"Accept": "text/plain"})
            string = client.fetch(url, body='"hi"', headers={"Accept": "application/json"})
        self.assertEqual((binary.content, binary.payment), (b"\xff\x00\xfe", None))
        self.assertEqual((text.text, string.json()), ("grüß", "hi"))
        self.assertNotIn(TOKEN, str(seen[0].headers))

    def test_a_body_without_a_content_type_gets_one(self):
        with server(lambda it: (200, {}, it.headers.get("content-type", "").encode())) as (url, _):
            types = [client.fetch(url, body=it).text for it in ('{"city": "Oslo"}', b"\xff")]
        self.assertEqual(types, ["application/json", "application/octet-stream"])

    def test_a_sellers_refusal_is_on_the_error(self):
        with server(lambda _: (404, {}, b"no such city")) as (url, _):
            response = self.fails("HttpFailed", client.fetch, url).response
        self.assertEqual((response.status, response.ok, response.text), (404, False, "no such city"))


class Streaming(Case):
    def test_a_paid_event_comes_before_the_stream_ends(self):
        was_read = threading.Event()

        def parts():
            yield b"id: 1\r\ndata: one\r\ndata: more\r\n\r\n: comment\nevent: last\ndata: gr\xc3"
            if was_read.wait(60):
                yield b"\xbc\xc3\x9f\n\n"

        with streaming_seller(parts) as (url, seen):
            with client.stream(url, max_amount="0.01") as stream:
                events = stream.events()
                self.assertEqual(next(events), ServerEvent("message", "one\nmore", "1"))
                was_read.set()
                self.assertEqual(list(events), [ServerEvent("last", "grüß", "1")])
            repeat = client.stream(url, idempotency_key=stream.idempotency_key)
            self.assertTrue(b"".join(repeat).endswith("data: grüß\n\n".encode()))
        self.assertEqual((stream.status, stream.payment["amount"]), (200, "0.01"))
        self.assertEqual((repeat.payment["replayed"], len(seen)), (True, 2))

    def test_a_stream_that_ends_early_raises_with_its_key(self):
        over = threading.Event()

        def parts():
            yield b"data: one\n\n"
            over.wait(60)

        with streaming_seller(parts) as (url, _):
            stream = client.stream(url, timeout=2)
            error = self.fails("PaidRequestFailed", list, stream)
            over.set()
        self.assertEqual((error.idempotency_key, error.retryable), (stream.idempotency_key, True))

        cut = b'event: answer\ndata: {"status": 200, "ok": true, "payment": null}\n\n'
        with server(lambda _: (200, {"content-type": "text/event-stream"}, cut)) as (url, _):
            self.fails("ConnectionFailed", list, AgentPay(url).stream(WEATHER))

    def test_a_refusal_raises_before_any_stream(self):
        with self.pays("0"):
            self.fails("PolicyDenied", client.stream, WEATHER, max_amount="0.009")


class Reading(Case):
    def test_history_follows_cursors(self):
        made = [client.transfer(**PAYEE, amount="0.1", category="paged")["payment_id"] for _ in range(5)]
        with relay() as (url, seen):
            listed = [it["payment_id"] for it in AgentPay(url).history(category="paged", page_size=2)]
        self.assertEqual((listed, len(seen)), (made[::-1], 3))

    def test_search_and_statement(self):
        paid = client.transfer(**PAYEE, amount="0.3", memo="Zebra food & water", reference="INV-901")
        found = [it["payment_id"] for it in client.history(search="inv-901 water ZEBRA")]
        self.assertEqual(found, [paid["payment_id"]])
        statement = client.statement(since="1d", timezone="Asia/Tokyo", compare=True)
        [row] = [it for it in statement["rows"] if it["reference"] == "INV-901"]
        self.assertEqual((row["signed_amount"], row["tx_hash"]), ("-0.3", paid["tx_hash_hex"]))
        self.assertEqual((statement["reconciled"], statement["previous"]["totals"]), (True, []))
        self.fails("InvalidInput", client.statement, month="2027-13")

    def test_a_payment_is_verified_and_a_name_needs_a_network_that_has_its_registry(self):
        to = "0x" + "55" * 20
        paid = client.transfer(token="usd", to=to, amount="0.2")
        claim = dict(hash=paid["tx_hash_hex"], token="usd", to=to, sender=paid["from"], amount="0.1")
        self.assertFalse(client.verify(**claim)["verified"])
        self.assertTrue(client.verify(**claim, at_least=True)["verified"])
        with self.assertRaisesRegex(AgentPayError, "no ERC-8004 registry"):
            client.identity("erc8004:sandbox:1", reviewers=[to])
        with self.assertRaisesRegex(AgentPayError, "no ERC-8004 registry"):
            client.register("ipfs://bafy", agent_id=1)

    def test_services_are_found_in_a_saved_directory(self):
        token = "0x000000000000000000000000000000000000d011"
        terms = {"scheme": "exact", "network": "eip155:7402402402", "amount": "10000", "asset": token}
        item = {
            "resource": WEATHER,
            "type": "http",
            "x402Version": 2,
            "accepts": [{**terms, "payTo": SELLER}],
        }
        with server(lambda _: (200, {}, json.dumps({"items": [item]}).encode())) as (url, _):
            admin("directory", "add", "bazaar", url)
            [found] = client.search_services("weather")["services"]
        self.assertEqual((found["url"], found["price"], found["can_pay"]), (WEATHER, "0.01", "yes"))

    def test_wallet_contacts_and_events(self):
        admin("contact", "add", "alice", "0x" + "33" * 20)
        self.assertEqual([it["name"] for it in client.contacts()], ["alice"])
        after = client.events()["next"]
        paid = client.transfer(network="sandbox", token="usd", to="alice", amount="1")
        self.assertEqual((paid["from"], paid["counterparty"]), (client.wallet()["address"], "0x" + "33" * 20))
        while paid["payment_id"] not in str(page := client.events(after=after, wait=30)):
            self.assertTrue(page["events"])
            after = page["next"]


class Token(Case):
    def test_it_is_not_shown(self):
        self.assertNotIn(TOKEN, repr(client) + repr(vars(client)))
        self.fails("InvalidInput", AgentPay, token=f"{TOKEN}\nx")
        self.fails("InvalidInput", AgentPay, token="")
        self.fails("Unauthorized", AgentPay(token=f"{TOKEN}0").wallet)
        with server(lambda it: it.wfile.write(f"{TOKEN}\r\n".encode()) and None) as (url, _):
            self.fails("ConnectionFailed", AgentPay(url, retries=0).wallet)

    def test_it_follows_no_redirect_and_takes_no_proxy(self):
        with server(lambda _: (200, {}, b"{}")) as (elsewhere, seen):
            with server(lambda _: (307, {"location": elsewhere}, b"")) as (url, _):
                self.fails("BadResponse", AgentPay(url).wallet)
            with patch.dict(os.environ, http_proxy=elsewhere, HTTP_PROXY=elsewhere, no_proxy="", NO_PROXY=""):
                self.assertEqual(AgentPay().wallet()["agent"], "main")
        self.assertEqual(seen, [])


class Webhooks(Case):
    def test_a_real_delivery_passes_and_no_altered_one(self):
        deliveries = queue.Queue()
        with server(lambda it: deliveries.put(it) or (204, {}, b"")) as (url, _):
            hook = admin("webhook", "add", url, "--event", "transaction.completed")
            paid = client.transfer(**PAYEE, amount="1")
            while paid["payment_id"].encode() not in (delivery := deliveries.get(timeout=60)).body:
                pass
            admin("webhook", "remove", hook["id"])
        body, headers, secret = delivery.body, dict(delivery.headers), hook["secret"]
        event = verify_webhook(body, delivery.headers, secret)
        self.assertEqual((event["type"], event["data"]["amount"]), ("transaction.completed", "1"))
        several = {**headers, "webhook-signature": f"v1,AAAA {headers['webhook-signature']}"}
        self.assertEqual(
            verify_webhook(body.decode(), {k.title(): v for k, v in several.items()}, secret), event
        )

        self.fails("InvalidWebhook", verify_webhook, body.replace(b'"1"', b'"9"'), headers, secret)
        self.fails(
            "InvalidWebhook", verify_webhook, body, headers, "whsec_" + base64.b64encode(bytes(32)).decode()
        )
        self.fails("InvalidInput", verify_webhook, body, headers, "whsec_")
        self.fails("InvalidInput", verify_webhook, event, headers, secret)
        for name in ("webhook-id", "webhook-timestamp", "webhook-signature"):
            for value in ("", "é", headers[name] + "0"):
                self.fails("InvalidWebhook", verify_webhook, body, {**headers, name: value}, secret)
        for shift in (-301, 301):
            with patch("time.time", return_value=int(headers["webhook-timestamp"]) + shift):
                self.fails("InvalidWebhook", verify_webhook, body, headers, secret)
                self.assertEqual(verify_webhook(body, headers, secret, tolerance=400), event)
