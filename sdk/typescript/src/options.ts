// Arguments. Amounts are strings in token units, such as "2.5", and times are in seconds.

import type { Status } from "./results.js";

export interface ClientOptions {
  /** By default AGENTPAY_URL, or else http://127.0.0.1:8403. */
  url?: string;
  /** By default AGENTPAY_AGENT_AUTH_TOKEN. */
  token?: string;
  /** How long the gateway may stay silent in one attempt; 150 by default. */
  timeout?: number;
  /** Attempts after the first; 4 by default. */
  retries?: number;
}

export interface SpendOptions {
  memo?: string;
  /** The payee's invoice number. Paying it again needs approval. */
  reference?: string;
  category?: string;
  metadata?: Record<string, unknown>;
  /** By default a new one for each call. */
  idempotencyKey?: string;
  /** How long a person has to approve. By default the call returns at once, pending. */
  wait?: number;
}

export interface DryRunOptions {
  /** By default the active network, or the only one in use. */
  network?: string;
  token: string;
  /** An address, a contact, an ENS name or `erc8004:NETWORK:ID`. */
  to: string;
  amount: string;
  memo?: string;
  /** On Tempo or Solana, a memo that goes on the chain, where anybody can read it. */
  publicMemo?: string;
  category?: string;
  /** The payee's invoice number. Paying it again needs approval. */
  reference?: string;
  metadata?: Record<string, unknown>;
}

export interface TransferOptions extends DryRunOptions, SpendOptions {}

export interface AllowanceOptions extends SpendOptions {
  /** By default the active network, or the only one in use. */
  network?: string;
  token: string;
  spender: string;
  amount: string;
}

export interface Claim {
  /** By default the active network, or the only one in use. */
  network?: string;
  /** On Solana, the transaction's signature. */
  hash: string;
  token: string;
  amount: string;
  /** By default this agent's wallet. */
  to?: string;
  /** Count only what came from this sender. */
  from?: string;
  /** Accept more than the amount, too. */
  atLeast?: boolean;
}

export interface IdentityOptions {
  network?: string;
  /** Also give the agent's score among these addresses or contacts. */
  reviewers?: string[];
  /** The kind of their feedback that counts; "starred" by default. */
  tag?: string;
}

export interface RegisterOptions extends Omit<SpendOptions, "reference" | "metadata"> {
  network?: string;
  /** Give this agent of the wallet's a new URI, and register no other. */
  agentId?: number;
}

export interface SwapQuoteOptions {
  network: string;
  sell: string;
  buy: string;
  /** Sell exactly this much. */
  amount?: string;
  /** Buy exactly this much, in place of `amount`. */
  buyAmount?: string;
  /** In percent, how much worse than the tokens' prices it may come out; "1" by default. */
  maxSlippage?: string;
  memo?: string;
  category?: string;
}

export interface SwapOptions extends SwapQuoteOptions, Pick<SpendOptions, "idempotencyKey" | "wait"> {}

export interface FetchOptions extends SpendOptions {
  maxAmount?: string;
  method?: string;
  headers?: Record<string, string>;
  body?: string | Uint8Array;
  /** How long one attempt waits for the seller. By default, for as long as the answer keeps coming. */
  timeout?: number;
}

export interface BridgeQuoteOptions {
  /** The network that has the money. */
  network: string;
  toNetwork: string;
  /** Circle's fee comes out of it. */
  amount: string;
  /** The first network's USDC; "usdc" by default. */
  token?: string;
  /** An address, a contact or a name on `toNetwork`. By default the wallet's own account. */
  to?: string;
  /** Arrive in seconds, for a fee. Otherwise it takes about 20 minutes. */
  fast?: boolean;
  /** Fail if Circle's fee would be above this. */
  maxFee?: string;
  memo?: string;
  category?: string;
}

export interface BridgeOptions extends BridgeQuoteOptions, Pick<SpendOptions, "idempotencyKey" | "wait"> {}

export interface WaitOptions {
  /** 300 by default. */
  timeout?: number;
  /** Return only a payment that got this far, and otherwise throw `Timeout`. */
  until?: "confirmed" | "final";
}

export interface BillOptions {
  network?: string;
  token?: string;
  /** An address, a contact, or an ENS or ERC-8004 name. */
  to?: string;
  amount?: string;
  /** The payee's invoice number. */
  reference?: string;
  /** A date such as 2027-01-31. */
  due?: string;
  memo?: string;
  category?: string;
  /** An e-invoice gives the terms that are left out. Any other file is only kept. */
  file?: Uint8Array;
  fileName?: string;
  /** Keep the file without reading it. */
  keepOnly?: boolean;
}

/** Each term that is given must be the bill's. Another agent's bill needs `to`, `amount` and `token`. */
export interface PayBillOptions {
  to?: string;
  amount?: string;
  token?: string;
  network?: string;
  memo?: string;
  category?: string;
  /** How long a person has to approve. By default the call returns at once, pending. */
  wait?: number;
}

export interface HistoryOptions {
  status?: Status;
  /** An RFC 3339 time. */
  since?: string;
  network?: string;
  token?: string;
  category?: string;
  idempotencyKey?: string;
  /** Words, in any order, of the memo, reference, hash, contact or service. */
  search?: string;
  pageSize?: number;
}

export interface StatementOptions {
  /** Such as "2027-01", or "last". Without it or `since`, this month. */
  month?: string;
  /** The start of any other period: a month, a date or an RFC 3339 time. */
  since?: string;
  /** Its end, which is not included. By default, now. */
  until?: string;
  /** An IANA name, such as "Europe/Berlin". By default, UTC. */
  timezone?: string;
  network?: string;
  /** Only the rows of this agent or sub-agent. */
  agent?: string;
  /** Adds the totals of the period before. */
  compare?: boolean;
}
