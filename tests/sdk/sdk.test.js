// Run by scripts/test-sdks, against the installed tarball. A person must approve amounts from 50 to 100.

import assert from "node:assert/strict";
import http from "node:http";
import { text } from "node:stream/consumers";
import { test as untimed } from "node:test";
import { inspect } from "node:util";
import { AgentPay, AgentPayError, verifyWebhook } from "agentpay";
import {
  admin,
  cutShort,
  forward,
  hangUp,
  refusal,
  relay,
  server,
  signal,
  streamingSeller,
} from "./support.js";

const PAYEE = { network: "sandbox", token: "usd", to: `0x${"22".repeat(20)}` };
const WEATHER = "https://sandbox.invalid/weather";
const SELLER = "0x5e11000000000000000000000000000000005e11";
const TOKEN = process.env.AGENTPAY_AGENT_AUTH_TOKEN;

const client = new AgentPay();
const same = assert.deepEqual;
const test = (name, body) => untimed(name, { timeout: 90_000 }, body);
const shown = (value) => inspect(value, { depth: null, showHidden: true }) + JSON.stringify(value);

async function pays(dollars, work) {
  const held = async () => Number((await client.balance({ network: "sandbox", token: "usd" }))[0].amount_wei);
  const before = await held();
  const result = await work();
  same((before - (await held())) / 1e6, dollars);
  return result;
}

async function fails(code, work) {
  let caught;
  await assert.rejects(
    async () => work(),
    (error) => {
      caught = error;
      return error instanceof AgentPayError;
    },
  );
  same(caught.code, code, caught.message);
  assert(!shown(caught).includes(TOKEN));
  return caught;
}

/** Has the owner decide once the call has begun to long-poll. */
async function decidedMeanwhile(t, decision, call) {
  const [polled, poll] = signal();
  const { url } = await server(t, (request) => {
    if (request.url.includes("wait_seconds")) poll(request.url.split("?")[0].split("/").at(-1));
    return forward(request);
  });
  const decided = polled.then((id) => admin(decision, id));
  return (await Promise.all([call(new AgentPay({ url })), decided]))[0];
}

test("each call pays and keeps its labels", async () => {
  const labels = { memo: "tea", metadata: { orderId: 7 } };
  const first = await pays(1.25, () => client.transfer({ ...PAYEE, amount: "1.25", ...labels }));
  await pays(1.25, () => client.transfer({ ...PAYEE, amount: "1.25", ...labels }));
  same([first.status, first.receipt.success], ["confirmed", true]);
  const { memo, metadata } = await client.payment(first.payment_id);
  same({ memo, metadata }, labels);
});

test("every call takes every label, and advice names the option", async () => {
  const labels = { memo: "tea", category: "food", reference: "js-1", metadata: { orderId: 7 } };
  const { network, token, to: spender } = PAYEE;
  await client.dryRun({ ...PAYEE, amount: "1", ...labels });
  const allowed = await client.allowance({ network, token, spender, amount: "0", ...labels });
  const bought = await client.fetch(WEATHER, { ...labels, reference: "js-2" });
  same([allowed.reference, bought.payment.reference], ["js-1", "js-2"]);
  const error = await fails("PolicyDenied", () => client.fetch(WEATHER, { maxAmount: "0.009" }));
  assert.match(error.hint, /raise maxAmount/);
  const published = () => client.transfer({ ...PAYEE, amount: "1", publicMemo: "INV-7" });
  assert.match((await fails("InvalidInput", published)).message, /with a public memo/);
});

test("a given key pays once", async () => {
  const order = { ...PAYEE, amount: "1", idempotencyKey: '"fäktura 請求 1"' };
  const first = await pays(1, () => client.transfer(order));
  const second = await pays(0, () => client.transfer(order));
  same([first.idempotency_key, first.replayed, second.replayed], [order.idempotencyKey, false, true]);
  await fails("IdempotencyConflict", () => client.transfer({ ...order, amount: "2" }));
});

test("bad input pays nothing", () =>
  pays(0, async () => {
    const amounts = [1, 1n, undefined, "-1"].map((amount) => ({ amount }));
    const keys = ["", "a\r\nb", 7].map((idempotencyKey) => ({ idempotencyKey }));
    for (const bad of [...amounts, ...keys, { wait: Number.NaN }, { idempotency_key: "k" }]) {
      await fails("InvalidInput", () => client.transfer({ ...PAYEE, amount: "1", ...bad }));
    }
    await fails("InvalidInput", () => client.fetch(WEATHER, { maxAmount: 0.05 }));
    await fails("InvalidInput", () => client.fetch(WEATHER, { maxAmout: "0.001" }));
    await fails("InvalidInput", () => client.payment("../wallet"));
  }));

test("a denial says why and is not retried", async (t) => {
  const { url, seen } = await relay(t);
  const denied = () => new AgentPay({ url }).transfer({ ...PAYEE, amount: "101" });
  const error = await pays(0, () => fails("PolicyDenied", denied));
  same([seen.length, error.status, error.retryable], [1, 403, false]);
  same(error.violations.find(({ kind }) => kind === "per_tx").limit, "100");
  assert(error.hint && error.idempotencyKey);
  same((await client.payment(error.paymentId)).status, "denied");
});

test("a bridge reaches the daemon with all its terms", async (t) => {
  const { url, seen } = await relay(t);
  const order = { network: "sandbox", token: "usd", amount: "5", fast: true };
  for (const method of ["bridgeQuote", "bridge"]) {
    const call = () => new AgentPay({ url })[method]({ ...order, toNetwork: "base", maxFee: "0.1" });
    const error = await pays(0, () => fails("InvalidInput", call));
    assert(error.message.includes("CCTP is not known on sandbox"), error.message);
  }
  const terms = { ...order, to_network: "base", max_fee: "0.1" };
  const requests = seen.map(({ url, body }) => [url, JSON.parse(body)]);
  same(requests, [
    ["/v1/bridge-quotes", terms],
    ["/v1/bridges", terms],
  ]);
});

test("a dry run and an allowance move nothing", () =>
  pays(0, async () => {
    same((await client.dryRun({ ...PAYEE, amount: "1" })).decision, "allow");
    same((await client.dryRun({ ...PAYEE, amount: "60" })).decision, "approve");
    const { to: spender, ...asset } = PAYEE;
    const allowed = await client.allowance({ ...asset, spender, amount: "3" });
    same([allowed.command, allowed.status, allowed.amount], ["approve", "confirmed", "3"]);
  }));

test("a swap's options reach the daemon, which has no exchange on the sandbox", async () => {
  const order = { network: PAYEE.network, sell: PAYEE.token, buy: "gas", buyAmount: "1", maxSlippage: "0.5" };
  assert.match((await fails("InvalidInput", () => client.swapQuote(order))).message, /no exchange/);
  assert.match((await fails("InvalidInput", () => client.swap(order))).message, /no exchange/);
});

test("a reservation is executed once", async () => {
  const { payment_id: held } = await pays(0, () => client.reserve({ ...PAYEE, amount: "4" }));
  same((await client.wait(held)).status, "approved");
  same((await pays(4, () => client.execute(held))).status, "confirmed");
  same((await pays(0, () => client.execute(held))).status, "confirmed");
  await fails("AlreadyPaid", () => client.release(held));
});

test("the limits name the approval threshold", async () => {
  same((await client.limits()).spendable[0].approve_above, "49.999999");
});

test("a release frees the budget", async () => {
  const left = async () =>
    Math.round(1e6 * (await client.budget()).find((it) => it.asset === "USD").remaining);
  const before = await left();
  const { payment_id: held } = await client.reserve({ ...PAYEE, amount: "4" });
  same(await left(), before - 4e6);
  same((await client.release(held)).status, "cancelled");
  same(await left(), before);
  await fails("Cancelled", () => client.execute(held));
});

test("wait times out, and then sees the approval", async (t) => {
  const { payment_id: asked } = await pays(0, () => client.transfer({ ...PAYEE, amount: "50" }));
  const started = performance.now();
  same((await client.wait(asked, { timeout: 1 })).status, "pending_approval");
  assert(performance.now() - started >= 1000);
  const paid = await pays(50, () => decidedMeanwhile(t, "approve", (it) => it.wait(asked, { timeout: 60 })));
  same(paid.status, "confirmed");
});

test("wait until throws unless the payment gets there", async () => {
  const { payment_id: held } = await client.reserve({ token: "usd", to: PAYEE.to, amount: "2" });
  const briefly = { timeout: 0, until: "confirmed" };
  const error = await fails("Timeout", () => client.wait(held.slice(0, 18), briefly));
  same(error.paymentId, held);
  await fails("InvalidInput", () => client.wait(held, { until: "mined" }));
  await client.execute(held);
  assert((await client.wait(held, { until: "final" })).final);
});

test("a rejection throws", async (t) => {
  const ask = (it) => it.transfer({ ...PAYEE, amount: "51", wait: 60 });
  const error = await pays(0, () => fails("ApprovalRejected", () => decidedMeanwhile(t, "reject", ask)));
  const stored = await client.payment(error.paymentId);
  same([stored.status, stored.idempotency_key], ["rejected", error.idempotencyKey]);
});

test("fetch waits for a person", async (t) => {
  const limits = ["--min-amount-wei", "1", "--max-amount-wei", "10000"];
  const rule = await admin("add-manual-approval-policy", "--recipient", SELLER, ...limits);
  t.after(() => admin("policy", "remove", rule.policy_id));
  const asked = await pays(0, () => client.fetch(WEATHER));
  same([asked.pending, asked.ok, asked.status, asked.text()], [true, false, 402, ""]);
  const again = (it) => it.fetch(WEATHER, { idempotencyKey: asked.idempotencyKey, wait: 60 });
  const paid = await pays(0.01, () => decidedMeanwhile(t, "approve", again));
  same([paid.json().forecast, paid.payment.payment_id], ["sunny", asked.payment.payment_id]);
});

test("lost answers pay once", async (t) => {
  const { url, seen } = await relay(t, hangUp, cutShort);
  const paid = await pays(3, () => new AgentPay({ url }).transfer({ ...PAYEE, amount: "3" }));
  same([paid.status, paid.replayed], ["confirmed", true]);
  const keys = seen.map(({ headers }) => headers["idempotency-key"]);
  same(keys, Array(3).fill(`"${paid.idempotency_key}"`));
});

test("a lost fetch pays once", async (t) => {
  const { url } = await relay(t, hangUp);
  const response = await pays(0.01, () => new AgentPay({ url }).fetch(WEATHER));
  same([response.json().forecast, response.payment.replayed], ["sunny", true]);
});

test("attempts that time out pay once", async (t) => {
  const [paid, notePaid] = signal();
  const { url, seen } = await server(t, async (request) => {
    await forward(request);
    notePaid();
    await new Promise(() => {});
  });
  await pays(0.01, async () => {
    const impatient = new AgentPay({ url, timeout: 0.5, retries: 2 });
    const { idempotencyKey } = await fails("ConnectionFailed", () => impatient.fetch(WEATHER));
    await paid;
    const response = await client.fetch(WEATHER, { idempotencyKey });
    same([response.json().forecast, response.payment.replayed], ["sunny", true]);
    same(new Set(seen.map((it) => it.headers["idempotency-key"])), new Set([`"${idempotencyKey}"`]));
  });
});

test("retries end, and the error has the key", async (t) => {
  const { url, seen } = await server(t, hangUp);
  const order = { ...PAYEE, amount: "3" };
  const lost = () => new AgentPay({ url, retries: 1 }).transfer(order);
  const { idempotencyKey, retryable } = await pays(3, () => fails("ConnectionFailed", lost));
  const paid = await pays(0, () => client.transfer({ ...order, idempotencyKey }));
  same([seen.length, retryable, paid.replayed], [2, true, true]);
});

test("silence times out", async (t) => {
  const { url } = await server(t, () => new Promise(() => {}));
  const error = await fails("ConnectionFailed", () =>
    new AgentPay({ url, timeout: 0.1, retries: 0 }).wallet(),
  );
  assert.match(error.message, /timed out/);
});

test("passing refusals are retried, no sooner than asked", async (t) => {
  const busy = refusal(429, "RateLimited", { headers: { "retry-after": "3" } });
  const faults = [() => [503, {}, "down"], refusal(424, "RpcUnavailable", { retryable: true }), busy];
  const { url, seen } = await relay(t, ...faults);
  const started = performance.now();
  await pays(1, () => new AgentPay({ url }).transfer({ ...PAYEE, amount: "1" }));
  same(seen.length, 4);
  assert(performance.now() - started >= 3000);
});

test("other refusals are not", async (t) => {
  const later = refusal(429, "RateLimited", { headers: { "retry-after": "3600" } });
  const { url, seen } = await relay(t, refusal(500, "Internal"), later);
  for (const code of ["Internal", "RateLimited"]) {
    await fails(code, () => new AgentPay({ url }).transfer({ ...PAYEE, amount: "1" }));
  }
  same(seen.length, 2);
});

test("fetch pays a 402", async () => {
  const response = await pays(0.01, () => client.fetch(WEATHER, { maxAmount: "0.01" }));
  await pays(0, () => fails("PolicyDenied", () => client.fetch(WEATHER, { maxAmount: "0.009" })));
  same([response.status, response.ok, response.payment.amount], [200, true, "0.01"]);
  same(response.headers["content-type"], "application/json");
  same(response.json(), { place: "Sandbox", forecast: "sunny", celsius: 21 });
  assert.match(response.text(), /"forecast":"sunny"/);
});

test("a paid event comes before the stream ends", async (t) => {
  const [wasRead, noteRead] = signal();
  const { url, seen } = await streamingSeller(t, async function* () {
    yield Buffer.from(
      "id: 1\r\ndata: one\r\ndata: more\r\n\r\n: comment\nevent: last\ndata: gr\xc3",
      "latin1",
    );
    await wasRead;
    yield Buffer.from("\xbc\xc3\x9f\n\n", "latin1");
  });
  const stream = await client.stream(url, { maxAmount: "0.01" });
  const events = [];
  for await (const event of stream.events()) {
    events.push(event);
    noteRead();
  }
  same(events, [
    { event: "message", data: "one\nmore", id: "1" },
    { event: "last", data: "grüß", id: "1" },
  ]);
  const repeat = await client.stream(url, { idempotencyKey: stream.idempotencyKey });
  assert((await text(repeat)).endsWith("data: grüß\n\n"));
  same([stream.status, stream.payment.amount, repeat.payment.replayed, seen.length], [200, "0.01", true, 2]);
});

test("a stream that ends early throws with its key", async (t) => {
  const seller = await streamingSeller(t, async function* () {
    yield "data: one\n\n";
    await new Promise(() => {});
  });
  const stream = await client.stream(seller.url, { timeout: 2 });
  const error = await fails("PaidRequestFailed", () => text(stream));
  same([error.idempotencyKey, error.retryable], [stream.idempotencyKey, true]);

  const cut = 'event: answer\ndata: {"status": 200, "ok": true, "payment": null}\n\n';
  const { url } = await server(t, () => [200, { "content-type": "text/event-stream" }, cut]);
  await fails("ConnectionFailed", async () => text(await new AgentPay({ url }).stream(WEATHER)));
  await pays(0, () => fails("PolicyDenied", () => client.stream(WEATHER, { maxAmount: "0.009" })));
});

test("free bodies go both ways", async (t) => {
  const { url, seen } = await server(t, (it) => [200, { "content-type": it.headers.accept }, it.body]);
  const echo = (body, accept) => client.fetch(url, { body, headers: { Accept: accept } });
  const binary = await echo(Uint8Array.of(255, 0, 254), "image/png");
  same([binary.bytes(), binary.payment], [Uint8Array.of(255, 0, 254), null]);
  same((await echo("grüß", "text/plain")).text(), "grüß");
  same((await echo('"hi"', "application/json")).json(), "hi");
  assert(!shown(seen[0].headers).includes(TOKEN));
});

test("a body without a content type gets one", async (t) => {
  const { url } = await server(t, (it) => [200, {}, it.headers["content-type"]]);
  same((await client.fetch(url, { body: '{"city": "Oslo"}' })).text(), "application/json");
  same((await client.fetch(url, { body: Uint8Array.of(255) })).text(), "application/octet-stream");
});

test("a seller's refusal is on the error", async (t) => {
  const { url } = await server(t, () => [404, {}, "no such city"]);
  const { response } = await fails("HttpFailed", () => client.fetch(url));
  same([response.status, response.ok, response.text()], [404, false, "no such city"]);
});

test("history follows cursors", async (t) => {
  const [made, listed] = [[], []];
  while (made.length < 5) {
    made.unshift((await client.transfer({ ...PAYEE, amount: "0.1", category: "paged" })).payment_id);
  }
  const { url, seen } = await relay(t);
  for await (const payment of new AgentPay({ url }).history({ category: "paged", pageSize: 2 })) {
    listed.push(payment.payment_id);
  }
  same([listed, seen.length], [made, 3]);
});

test("search and statement", async () => {
  const labels = { memo: "Zebra food & water", reference: "INV-901" };
  const paid = await client.transfer({ ...PAYEE, amount: "0.3", ...labels });
  const found = [];
  for await (const payment of client.history({ search: "inv-901 water ZEBRA" })) {
    found.push(payment.payment_id);
  }
  same(found, [paid.payment_id]);
  const statement = await client.statement({ since: "1d", timezone: "Asia/Tokyo", compare: true });
  const row = statement.rows.find((it) => it.reference === "INV-901");
  same([row.signed_amount, row.tx_hash], ["-0.3", paid.tx_hash_hex]);
  same([statement.reconciled, statement.previous.totals], [true, []]);
});

test("a payment is verified, and a name needs a network that has its registry", async () => {
  const to = `0x${"55".repeat(20)}`;
  const paid = await client.transfer({ token: "usd", to, amount: "0.2" });
  const claim = { hash: paid.tx_hash_hex, token: "usd", to, from: paid.from, amount: "0.1" };
  same((await client.verify(claim)).verified, false);
  same((await client.verify({ ...claim, atLeast: true })).verified, true);
  await assert.rejects(client.identity("erc8004:sandbox:1", { reviewers: [to] }), /no ERC-8004 registry/);
  await assert.rejects(client.register("ipfs://bafy", { agentId: 1 }), /no ERC-8004 registry/);
});

test("services are found in a saved directory", async (t) => {
  const resource = "https://sandbox.invalid/weather";
  const asset = "0x000000000000000000000000000000000000d011";
  const terms = {
    scheme: "exact",
    network: "eip155:7402402402",
    amount: "10000",
    asset,
    payTo: `0x${"44".repeat(20)}`,
  };
  const items = [{ resource, type: "http", x402Version: 2, accepts: [terms] }];
  const directory = await server(t, () => [200, {}, JSON.stringify({ items })]);
  await admin("directory", "add", "bazaar", directory.url);
  const [found] = (await client.searchServices("weather")).services;
  same([found.url, found.price, found.can_pay], [resource, "0.01", "yes"]);
});

test("wallet, contacts and events", async () => {
  const address = `0x${"33".repeat(20)}`;
  await admin("contact", "add", "alice", address);
  same((await client.contacts())[0].name, "alice");
  let page = await client.events();
  const paid = await client.transfer({ ...PAYEE, to: "alice", amount: "1" });
  same([paid.from, paid.counterparty], [(await client.wallet()).address, address]);
  while (!page.events.some(({ data }) => data.payment_id === paid.payment_id)) {
    page = await client.events({ after: page.next, wait: 30 });
    assert(page.events.length > 0);
  }
});

test("the token is not shown", async (t) => {
  assert(!shown(client).includes(TOKEN));
  await fails("InvalidInput", () => new AgentPay({ token: `${TOKEN}\nx` }));
  await fails("InvalidInput", () => new AgentPay({ token: "" }));
  await fails("Unauthorized", () => new AgentPay({ token: `${TOKEN}0` }).wallet());
  const { url } = await server(t, ({ socket }) => new Promise((done) => socket.end(TOKEN, done)));
  await fails("ConnectionFailed", () => new AgentPay({ url, retries: 0 }).wallet());
});

test("the token follows no redirect and takes no proxy", async (t) => {
  const elsewhere = await server(t, () => [200, {}, "{}"]);
  const { url } = await server(t, () => [307, { location: elsewhere.url }, ""]);
  await fails("BadResponse", () => new AgentPay({ url }).wallet());
  same(elsewhere.seen, []);
  // The environment's proxy acts through the global agent, in newer Nodes and in libraries alike.
  t.mock.method(http.globalAgent, "addRequest", () => assert.fail("the global agent was used"));
  same((await new AgentPay().wallet()).agent, "main");
});

test("a real webhook passes, and no altered one", async (t) => {
  const [delivered, deliver] = signal();
  const { url } = await server(t, (request) => {
    if (request.body.includes('"amount":"1.75"')) deliver(request);
    return [204, {}, ""];
  });
  const { id, secret } = await admin("webhook", "add", url, "--event", "transaction.completed");
  const paid = await client.transfer({ ...PAYEE, amount: "1.75" });
  const { body, headers } = await delivered;
  await admin("webhook", "remove", id);
  const event = verifyWebhook(body, headers, secret);
  same([event.type, event.data.payment_id], ["transaction.completed", paid.payment_id]);
  const several = { ...headers, "webhook-signature": `v1,AAAA ${headers["webhook-signature"]}` };
  same(verifyWebhook(String(body), new Headers(several), secret), event);

  const refused = (...given) => fails("InvalidWebhook", () => verifyWebhook(...given));
  await refused(String(body).replace("1.75", "9.75"), headers, secret);
  await refused(body, headers, `whsec_${Buffer.alloc(32).toString("base64")}`);
  await fails("InvalidInput", () => verifyWebhook(body, headers, "whsec_"));
  await fails("InvalidInput", () => verifyWebhook(event, headers, secret));
  for (const name of ["webhook-id", "webhook-timestamp", "webhook-signature"]) {
    for (const value of [undefined, "é", `${headers[name]}0`]) {
      await refused(body, { ...headers, [name]: value }, secret);
    }
  }
  const clock = t.mock.method(Date, "now");
  for (const shift of [-301, 301]) {
    clock.mock.mockImplementation(() => 1000 * (Number(headers["webhook-timestamp"]) + shift));
    await refused(body, headers, secret);
    same(verifyWebhook(body, headers, secret, { tolerance: 400 }), event);
  }
});

test("a bill is paid once and keeps its files", async () => {
  const terms = { ...PAYEE, amount: "1.5", reference: "js-bill", due: "2099-01-31" };
  const file = Buffer.from([0x25, 0, 0xff]);
  const { bill_id: id } = await client.addBill({ ...terms, file, fileName: "bill.pdf" });
  same((await client.addBill(terms)).replayed, true);
  same((await client.bills({ status: "pending" })).length, 1);
  const payment = await pays(1.5, async () => {
    await fails("IdempotencyConflict", () => client.payBill(id, { amount: "2" }));
    await client.payBill(id, { amount: "1.5" });
    return client.payBill(id);
  });
  same([payment.replayed, (await client.bill(id)).status, await client.billFile(id)], [true, "paid", file]);
  await fails("AlreadyPaid", () => client.cancelBill(id));
  await client.attach(payment.payment_id, { file, fileName: "receipt.png" });
  same(await client.attachment(payment.payment_id, { name: "receipt.png" }), file);
});
