// The calls an agent can make.

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { AgentPayError, invalid } from "./error.js";
import type {
  AllowanceOptions,
  BillOptions,
  BridgeOptions,
  BridgeQuoteOptions,
  Claim,
  ClientOptions,
  DryRunOptions,
  FetchOptions,
  HistoryOptions,
  IdentityOptions,
  PayBillOptions,
  RegisterOptions,
  StatementOptions,
  SwapOptions,
  SwapQuoteOptions,
  TransferOptions,
  WaitOptions,
} from "./options.js";
import { type Fetched, PaidResponse } from "./response.js";
import type {
  Balance,
  Bill,
  BillStatus,
  Budget,
  Contact,
  Events,
  Forecast,
  FoundServices,
  Identity,
  Limits,
  Payment,
  Statement,
  Verification,
  Wallet,
} from "./results.js";
import { PaidStream } from "./stream.js";
import { type GatewayEvents, Transport } from "./transport.js";

const LONGEST_POLL = 50;
const FINALITY_POLL = 1;
const MOST_STATEMENT_REQUESTS = 30;

const now = (): number => performance.now() / 1000;

function checkAmount(amount: unknown): void {
  if (typeof amount !== "string") throw invalid(`an amount is a string such as "2.5", not ${typeof amount}`);
}

function pathOf(paymentId: string): string {
  if (!/^[0-9a-f-]+$/i.test(paymentId)) {
    throw invalid("paymentId must be a UUID, or at least its first 4 hex digits");
  }
  return `payments/${paymentId}`;
}

function billPath(billId: string): string {
  if (!/^[0-9a-f-]+$/i.test(billId)) throw invalid("billId must be a UUID");
  return `bills/${billId}`;
}

function toBase64(file: Uint8Array): string {
  if (!(file instanceof Uint8Array)) throw invalid("a file is given as its bytes, in a Uint8Array");
  return Buffer.from(file).toString("base64");
}

function deadlineIn(seconds: number): number {
  if (typeof seconds !== "number" || !(seconds >= 0))
    throw invalid("a time to wait must be at least 0 seconds");
  return now() + seconds;
}

function pollSeconds(deadline: number): number {
  return Math.ceil(Math.min(Math.max(deadline - now(), 0), LONGEST_POLL));
}

/** Whether it can go further with no word from the agent. */
function isPending({ status, broadcast }: Payment): boolean {
  return status === "pending_approval" || (broadcast && ["approved", "signed", "broadcast"].includes(status));
}

function hasReached(payment: Payment, until: string): boolean {
  return payment.status === "confirmed" && (until === "confirmed" || payment.final);
}

function notReached(payment: Payment, until: string): AgentPayError {
  const message = `the time ran out before the payment was ${until}; its status is ${payment.status}`;
  const hint = "it has not failed, so do not pay again; wait for it once more";
  const error = payment.final
    ? invalid("this signature never appears on a chain, so it cannot be confirmed")
    : new AgentPayError({ code: "Timeout", message, retryable: true, hint });
  error.paymentId = payment.payment_id;
  error.idempotencyKey = payment.idempotency_key;
  return error;
}

/** One key for the whole call, which is also put on any error. */
async function keyed<T>(given: string | undefined, work: (key: string) => Promise<T>): Promise<T> {
  const key = given ?? randomUUID();
  if (typeof key !== "string" || /\p{C}/u.test(key)) {
    throw invalid("an idempotency key is a string with no control characters");
  }
  try {
    return await work(key);
  } catch (error) {
    if (error instanceof AgentPayError) error.idempotencyKey = key;
    throw error;
  }
}

async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const list: T[] = [];
  for await (const item of items) list.push(item);
  return list;
}

/** A client for one agent. All times are in seconds. */
export class AgentPay {
  readonly #gateway: Transport;

  constructor({
    url = process.env.AGENTPAY_URL || "http://127.0.0.1:8403",
    token = process.env.AGENTPAY_AGENT_AUTH_TOKEN ?? "",
    timeout = 150,
    retries = 4,
  }: ClientOptions = {}) {
    this.#gateway = new Transport(url, token.trim(), timeout, retries);
  }

  /** Sends a token to an address, a contact, or an ENS or ERC-8004 name. */
  transfer(options: TransferOptions): Promise<Payment> {
    return this.#spend("transfers", options);
  }

  /** Lets a spender take up to `amount`. */
  allowance(options: AllowanceOptions): Promise<Payment> {
    return this.#spend("allowances", options);
  }

  /** Checks a transfer and pays nothing. It throws what the transfer would. */
  async dryRun(options: DryRunOptions): Promise<Forecast> {
    checkAmount(options.amount);
    return this.#gateway.call("POST", "dry-runs", { body: options });
  }

  /** Swaps one token for another. What it can lose counts against the budgets. */
  async swap(options: SwapOptions): Promise<Payment> {
    const { idempotencyKey, wait = 0, ...body } = options;
    checkAmount(body.amount ?? body.buyAmount);
    const deadline = deadlineIn(wait);
    return keyed(idempotencyKey, async (key) =>
      this.#follow(await this.#gateway.call("POST", "swaps", { body, key }), deadline),
    );
  }

  /** Says what a swap would give, and moves nothing. It throws what the swap would. */
  async swapQuote(options: SwapQuoteOptions): Promise<Forecast> {
    checkAmount(options.amount ?? options.buyAmount);
    return this.#gateway.call("POST", "swap-quotes", { body: options });
  }

  /** Decides on a transfer and holds its budget for 5 minutes, for `execute` or `release`. */
  reserve(options: TransferOptions): Promise<Payment> {
    return this.#spend("reservations", options);
  }

  /** Pays a reservation. A repeat pays nothing more. */
  async execute(paymentId: string, { wait = 0 }: { wait?: number } = {}): Promise<Payment> {
    const deadline = deadlineIn(wait);
    return this.#follow(await this.#gateway.call("POST", `${pathOf(paymentId)}/execute`), deadline);
  }

  /** Ends a reservation or a request, or tries to cancel a payment that is not mined. */
  async release(paymentId: string): Promise<Payment> {
    return this.#gateway.call("POST", `${pathOf(paymentId)}/release`);
  }

  /** The payment as it stands, also if it failed. */
  async payment(paymentId: string): Promise<Payment> {
    return this.#gateway.call("GET", pathOf(paymentId));
  }

  /** Waits for the approval and the receipt. Without `until`, it may return the payment still pending. */
  async wait(paymentId: string, { timeout = 300, until }: WaitOptions = {}): Promise<Payment> {
    if (![undefined, "confirmed", "final"].includes(until)) {
      throw invalid('until must be "confirmed" or "final"');
    }
    const deadline = deadlineIn(timeout);
    let payment = await this.#follow(await this.payment(paymentId), deadline);
    while (until && !hasReached(payment, until)) {
      const left = deadline - now();
      if (left <= 0 || payment.final) throw notReached(payment, until);
      await sleep(1000 * Math.min(left, FINALITY_POLL));
      payment = await this.#follow(await this.payment(payment.payment_id), deadline);
    }
    return payment;
  }

  /** Has the daemon make an HTTP request, and pay if the answer is 402. */
  async fetch(url: string | URL, options: FetchOptions = {}): Promise<PaidResponse> {
    const [response] = await this.#fetch(url, options, false);
    return response;
  }

  /** As `fetch`, but it returns once the answer begins, and gives the body as it comes. */
  async stream(url: string | URL, options: FetchOptions = {}): Promise<PaidStream> {
    return new PaidStream(...(await this.#fetch(url, options, true)));
  }

  /** Moves USDC to another network. It is `confirmed` once it has arrived there. */
  bridge(options: BridgeOptions): Promise<Payment> {
    return this.#spend("bridges", options);
  }

  /** Says what a bridge would cost, and moves nothing. It throws what the bridge would. */
  async bridgeQuote(options: BridgeQuoteOptions): Promise<Forecast> {
    checkAmount(options.amount);
    return this.#gateway.call("POST", "bridge-quotes", { body: options });
  }

  /** Adds a bill, once. */
  async addBill({ file, ...terms }: BillOptions): Promise<Bill> {
    if (terms.amount !== undefined) checkAmount(terms.amount);
    const fileBase64 = file === undefined ? undefined : toBase64(file);
    return this.#gateway.call("POST", "bills", { body: { ...terms, fileBase64 } });
  }

  /** The wallet's pending bills, due soonest first, and then the others. */
  bills(filter: { status?: BillStatus } = {}): Promise<Bill[]> {
    return all(this.#items("bills", filter));
  }

  async bill(billId: string): Promise<Bill> {
    return this.#gateway.call("GET", billPath(billId));
  }

  /** Pays a bill, once. */
  async payBill(billId: string, { wait = 0, ...query }: PayBillOptions = {}): Promise<Payment> {
    if (query.amount !== undefined) checkAmount(query.amount);
    const deadline = deadlineIn(wait);
    return this.#follow(await this.#gateway.call("POST", `${billPath(billId)}/pay`, { query }), deadline);
  }

  async cancelBill(billId: string): Promise<Bill> {
    return this.#gateway.call("POST", `${billPath(billId)}/cancel`);
  }

  async billFile(billId: string): Promise<Uint8Array> {
    return this.#file(`${billPath(billId)}/file`);
  }

  /** Attaches a receipt to a payment that was made. */
  async attach(paymentId: string, options: { file: Uint8Array; fileName: string }): Promise<Payment> {
    const body = { paymentId, fileName: options.fileName, fileBase64: toBase64(options.file) };
    return this.#gateway.call("POST", "attachments", { body });
  }

  /** An attached file. `name` is needed where the payment has several. */
  async attachment(paymentId: string, query: { name?: string } = {}): Promise<Uint8Array> {
    return this.#file(`${pathOf(paymentId)}/attachment`, query);
  }

  balance(filter: { network?: string; token?: string } = {}): Promise<Balance[]> {
    return all(this.#items("balance", filter));
  }

  budget(): Promise<Budget[]> {
    return all(this.#items("budget"));
  }

  /** What can stop a payment or ask for a person, besides the budgets. */
  limits(): Promise<Limits> {
    return this.#gateway.call("GET", "limits");
  }

  /** Paid APIs from the owner's directories. `listing_says` is a stranger's text. */
  searchServices(words: string, { limit }: { limit?: number } = {}): Promise<FoundServices> {
    return this.#gateway.call("GET", "services", { query: { search: words, limit } });
  }

  /** Holds somebody's claimed payment against the chain. Check both `verified` and `final`. */
  async verify(claim: Claim): Promise<Verification> {
    checkAmount(claim.amount);
    return this.#gateway.call("GET", "verification", { query: claim });
  }

  /** An ENS name's address, or the record of `erc8004:NETWORK:ID`. `file_says` is a stranger's text. */
  identity(name: string, { reviewers, ...options }: IdentityOptions = {}): Promise<Identity> {
    const query = { name, reviewers: reviewers?.length ? reviewers.join(",") : undefined, ...options };
    return this.#gateway.call("GET", "identity", { query });
  }

  /** Registers the wallet as an ERC-8004 agent. `identity` takes the transaction's hash, and gives its id. */
  async register(uri: string, options: RegisterOptions = {}): Promise<Payment> {
    const { idempotencyKey, wait = 0, ...others } = options;
    const body = { uri, ...others };
    const deadline = deadlineIn(wait);
    return keyed(idempotencyKey, async (key) =>
      this.#follow(await this.#gateway.call("POST", "registrations", { body, key }), deadline),
    );
  }

  contacts(): Promise<Contact[]> {
    return all(this.#items("contacts"));
  }

  wallet(): Promise<Wallet> {
    return this.#gateway.call("GET", "wallet");
  }

  /** Payments, newest first, read a page at a time. */
  history({ pageSize, ...filter }: HistoryOptions = {}): AsyncGenerator<Payment> {
    return this.#items("payments", filter, pageSize);
  }

  /** All that moved in a month or another period, with fees and the chain's balances. */
  async statement(query: StatementOptions = {}): Promise<Statement> {
    for (let requests = 1; ; requests++) {
      const statement = await this.#gateway.call<Statement>("GET", "statement", { query });
      if (!statement.more_to_read || requests === MOST_STATEMENT_REQUESTS) return statement;
    }
  }

  /** Events past `after`, the `next` of the result before, or else from now. It waits 50 s at most. */
  async events({ after, wait = 0 }: { after?: number; wait?: number } = {}): Promise<Events> {
    const query = { after, waitSeconds: pollSeconds(deadlineIn(wait)) };
    return this.#gateway.call("GET", "events", { query });
  }

  async #file(path: string, query: object = {}): Promise<Uint8Array> {
    const file = await this.#gateway.call<{ content_base64: string }>("GET", path, { query });
    return Buffer.from(file.content_base64, "base64");
  }

  async #spend(path: string, options: TransferOptions | AllowanceOptions | BridgeOptions): Promise<Payment> {
    const { idempotencyKey, wait = 0, ...body } = options;
    checkAmount(body.amount);
    const deadline = deadlineIn(wait);
    return keyed(idempotencyKey, async (key) =>
      this.#follow(await this.#gateway.call("POST", path, { body, key }), deadline),
    );
  }

  async #fetch(
    url: string | URL,
    options: FetchOptions,
    stream: boolean,
  ): Promise<[PaidResponse, GatewayEvents?]> {
    const { idempotencyKey, wait = 0, body: content, timeout, ...others } = options;
    if (others.maxAmount !== undefined) checkAmount(others.maxAmount);
    const sent =
      content instanceof Uint8Array
        ? { bodyBase64: Buffer.from(content).toString("base64") }
        : { body: content };
    const body = { timeoutSeconds: timeout, ...others, ...sent, url: String(url) };
    const deadline = deadlineIn(wait);
    return keyed(idempotencyKey, async (key) => {
      for (;;) {
        const [fetched, rest] = await this.#gateway.ask<Fetched>("POST", "fetch", { body, key, stream });
        if (fetched.status !== "pending_approval" || !fetched.payment) {
          return [new PaidResponse(fetched, key), rest];
        }
        const payment = await this.#follow(fetched.payment, deadline);
        if (payment.status === "pending_approval") return [new PaidResponse({ ...fetched, payment }, key)];
      }
    });
  }

  async #follow(first: Payment, deadline: number): Promise<Payment> {
    let payment = first;
    let polledAt = -Infinity;
    try {
      while (!payment.failure) {
        if (!isPending(payment) || now() >= deadline) return { ...payment, replayed: first.replayed };
        // A gateway that cuts its polls short must not be asked in a tight loop.
        await sleep(1000 * Math.max(0, polledAt + 0.5 - now()));
        polledAt = now();
        const query = { waitSeconds: pollSeconds(deadline) };
        payment = await this.#gateway.call("GET", pathOf(first.payment_id), { query });
      }
      throw new AgentPayError(payment.failure);
    } catch (error) {
      if (error instanceof AgentPayError) {
        error.paymentId = first.payment_id;
        error.idempotencyKey = first.idempotency_key;
      }
      throw error;
    }
  }

  async *#items<T>(path: string, filter: object = {}, limit = 100): AsyncGenerator<T> {
    let cursor: string | undefined;
    do {
      const query = { ...filter, limit, cursor };
      const page = await this.#gateway.call<{ items: T[]; next_cursor: string | null }>("GET", path, {
        query,
      });
      yield* page.items;
      cursor = page.next_cursor ?? undefined;
    } while (cursor !== undefined);
  }
}
