// Results, as the gateway sends them. Amounts are strings in token units.

export type Status =
  | "denied"
  | "pending_approval"
  | "approved"
  | "rejected"
  | "expired"
  | "signed"
  | "broadcast"
  | "confirmed"
  | "reverted"
  | "cancelled";

export interface Violation {
  rule: string;
  kind: string;
  message: string;
  limit?: string;
  used?: string;
  requested?: string;
  retry_at?: string;
}

export interface Failure {
  code: string;
  message: string;
  retryable: boolean;
  hint?: string;
  violations?: Violation[];
  payment_id?: string;
  details?: unknown;
}

/** One of the transactions that a payment takes. */
export interface Step {
  command: string;
  description: string;
  network: string;
  max_fee?: string;
  fee_asset?: string;
  /** Absent until it has begun. */
  status?: Status;
  payment_id?: string;
  tx_hash?: string;
  /** Why it does not get on. */
  waits_for?: string;
}

export interface Bridge {
  to_network: string;
  fast: boolean;
  /** The most that Circle takes out of the amount. */
  max_fee: string;
  /** What it does take, once it has attested the burn. */
  fee?: string;
  arrives: string;
}

export interface Summary {
  command: string;
  description: string;
  /** 0 on Solana, where `network_name` tells the clusters apart. */
  chain_id: number;
  network_name: string;
  from: string;
  asset: string;
  asset_id: string;
  decimals: number;
  amount: string;
  amount_wei: string;
  counterparty: string;
}

/** What a swap has besides. The token that it sells is its `asset`. */
export interface Swap {
  /** It and `bought` are the quote until the swap is mined, and 0 if that has failed. */
  sold: string;
  bought: string;
  bought_asset: string;
  max_sold: string;
  min_bought: string;
  /** What counts against the budgets. */
  loss: string;
}

export interface Payment extends Summary, Partial<Swap> {
  payment_id: string;
  status: Status;
  final: boolean;
  broadcast: boolean;
  holds_budget: boolean;
  replayed: boolean;
  created_at: string;
  updated_at: string;
  idempotency_key?: string;
  /** The ENS or ERC-8004 name by which its recipient was given. */
  payee_name?: string;
  reserved?: boolean;
  memo?: string;
  category?: string;
  reference?: string;
  metadata?: Record<string, unknown>;
  /** On Solana, the transaction's signature in base58. */
  tx_hash_hex?: string;
  /** On Solana, the height of the last block that can hold the transaction. */
  last_valid_block_height?: number;
  /** Where a paymaster pays the gas. */
  user_operation?: { hash: string; valid_until: string };
  explorer_url?: string | null;
  receipt?: { tx_hash: string; block_number: number; success: boolean; fee_wei: string };
  /** On Tempo or with a paymaster, the token that pays the fee. */
  fee_asset?: string;
  /** Under a rule in dollars. */
  value_usd?: string;
  purchase?: {
    protocol?: string;
    service?: string;
    /** Where the price is split, each payee's share. */
    splits?: { to: string; amount: string }[];
    outcome?: string;
    http_status?: number;
    tx_hash?: string;
    signed_receipt?: SignedReceipt;
  };
  /** For a deposit in a payment channel, and for a call that is paid from one. */
  channel?: { payment_id: string; state: "opening" | "open" | "closing" | "closed"; deposit: string };
  /** For such a call. The amount is then the call's own, and `payment_id` is the channel's. */
  call_id?: string;
  attachments?: { name: string; sha256: string; size: number; attached_at: string }[];
  steps?: Step[];
  bridge?: Bridge;
  failure?: Failure;
  warnings?: string[];
  approval_request_id?: string;
  approval_reasons?: string[];
  approval_url?: string;
  expires_at?: string;
}

export interface Forecast extends Summary, Partial<Swap> {
  decision: "allow" | "approve";
  approval_reasons: string[];
  rules: string[];
  steps?: Step[];
  bridge?: Bridge;
  max_fee: string | null;
  /** The most that swapping or bridging what it lacks can cost. */
  route_cost?: { network: string; asset: string; amount: string; value_usd?: string }[];
  value_usd?: string;
}

export interface Balance {
  network: string;
  chain_id: number;
  wallet: string;
  asset: string;
  asset_id: string;
  amount: string | null;
  amount_wei: string | null;
  /** Burnt on another network for this wallet, and not minted yet. It is no part of `amount`. */
  in_flight?: string;
  unavailable?: string;
}

export interface Budget {
  rule: string;
  kind: string;
  asset: string;
  network: string | null;
  window: string;
  limit: string;
  used: string;
  held: string;
  remaining: string;
  resets_at: string | null;
  pool: string | null;
  only_for?: string;
  per_tx?: string;
  approve_above?: string;
  currency?: "USD";
  tokens?: string[];
}

export interface Spendable {
  network: string;
  asset: string;
  largest_payment: string;
  approve_above: string | null;
  only_for: string | null;
}

export interface Restriction {
  rule: string;
  kind: string;
  effect: "deny" | "approve";
  when: string;
  limit: string | null;
  applies_to: string | null;
  blocks_now: boolean;
  retry_at: string | null;
}

export interface Limits {
  agent: string;
  scopes: string[];
  expires_at: string | null;
  frozen: string | null;
  spendable: Spendable[];
  restrictions: Restriction[];
}

export type BillStatus = "pending" | "paid" | "cancelled";

export interface InvoiceClaims {
  seller: string[];
  payee: string | null;
  accounts: string[];
  currency: string;
  collected_by_seller: boolean;
  is_correction: boolean;
}

export interface Bill {
  bill_id: string;
  status: BillStatus;
  wallet: string;
  network: string;
  asset: string;
  asset_id: string;
  amount: string;
  to: string;
  contact: string | null;
  reference: string;
  due: string | null;
  overdue: boolean;
  memo: string | null;
  category: string | null;
  file: { name: string; sha256: string } | null;
  file_says: InvoiceClaims | null;
  approval_reasons: string[];
  added_by: string | null;
  created_at: string;
  payment_id: string | null;
  payment_status: Status | null;
  payable: boolean;
  replayed: boolean;
  warnings?: string[];
}

export interface Verification {
  verified: boolean;
  final: boolean;
  problem?: string;
  network: string;
  /** In its one spelling. Keep it, so that no transaction is accepted twice. */
  hash: string;
  to: string;
  asset: string;
  received: string;
  senders: string[];
  block_number: number | null;
  time: string | null;
}

/** A stranger's text, which nobody has checked. */
export interface AgentFile {
  name: string;
  description: string;
  services: { name: string; endpoint: string }[];
  active: boolean | null;
  x402_support: boolean | null;
  names_this_agent: boolean;
}

export interface Registration {
  agent_id: number;
  registry: string;
  owner: string;
  uri: string;
  reviewers_in_all: number | null;
  file_says: AgentFile | null;
  file_problem?: string;
}

export interface Reputation {
  /** Null for the reviewers that the call named. */
  rule: string | null;
  tag: string;
  count: number;
  score: string | null;
  minimum: string | null;
  meets_rule: boolean | null;
}

export interface Identity {
  name: string;
  network: string;
  address: string | null;
  /** Where the last payment to the name went, if that was another address. */
  previous_address?: string;
  registration?: Registration;
  reputation: Reputation[];
}

export interface Contact {
  name: string;
  address: string;
  trust: string;
  network?: string | null;
  note?: string | null;
}

export interface Account {
  family: "evm" | "solana";
  address: string;
}

export interface Wallet {
  /** Its address on EVM networks. */
  address: string;
  accounts: Account[];
  wallet: string | null;
  agent: string;
  agent_key_id: string;
  scopes: string[];
  frozen: boolean;
  expires_at: string | null;
}

export interface WalletEvent {
  id: string;
  seq: number;
  type: string;
  timestamp: string;
  data: Record<string, unknown>;
}

export interface Events {
  events: WalletEvent[];
  next: number;
}

export type MovementKind =
  | "transfer"
  | "purchase"
  | "swap"
  | "pull"
  | "receive"
  | "fee"
  | "reverted"
  | "cancelled"
  | "adopted"
  | "outside";

export interface StatementRow {
  time: string;
  time_is_estimate: boolean;
  direction: "in" | "out";
  kind: MovementKind;
  wallet: string;
  network: string;
  agent: string | null;
  counterparty: string | null;
  contact: string | null;
  internal: boolean;
  service: string | null;
  asset: string;
  asset_id: string;
  amount: string;
  signed_amount: string;
  fee: string;
  fee_asset: string;
  value_usd?: string;
  fee_usd?: string;
  reference: string | null;
  memo: string | null;
  category: string | null;
  note: string | null;
  approved_by: string[];
  tx_hash: string | null;
  block_number: number | null;
  payment_id: string | null;
  description: string;
}

export interface StatementBalance {
  wallet: string;
  address: string;
  network: string;
  asset: string;
  asset_id: string;
  opening: string | null;
  opening_block: number | null;
  money_in: string;
  money_out: string;
  fees: string;
  not_shown: string;
  closing: string | null;
  closing_block: number | null;
  difference: string | null;
  explanation: string | null;
}

export interface StatementTotal {
  asset: string;
  received: string;
  spent: string;
  fees: string;
  internal: string;
  net: string;
}

export interface PreviousPeriod {
  period: string;
  since: string;
  until: string;
  reconciled: boolean;
  totals: StatementTotal[];
}

export interface Statement {
  period: string;
  since: string;
  until: string;
  timezone: string;
  final: boolean;
  reconciled: boolean;
  more_to_read: boolean;
  warnings: string[];
  balances: StatementBalance[];
  totals: StatementTotal[];
  previous: PreviousPeriod | null;
  rows: StatementRow[];
}

/** What a seller has signed about a purchase. */
export interface SignedReceipt {
  verdict: "signed_by_payee" | "signed_by_other_key" | "not_verified" | "invalid";
  signer?: string | null;
  problem?: string | null;
  receipt: unknown;
  offer?: unknown;
}

/** The seller answered because the wallet signed in, and nothing new was paid. */
export interface SignedIn {
  sign_in_id: string;
  account: string;
  network: string;
  purchase_id?: string | null;
}

export interface Service {
  url: string;
  method: string | null;
  protocol: string;
  price: string | null;
  price_base_units: string | null;
  asset: string | null;
  network: string | null;
  can_pay: "yes" | "with_approval" | "unknown" | "no";
  why: string | null;
  record: { paid: number; delivered: number; failed: number; paid_but_failed: number };
  directory: string;
  listing_says: string;
}

export interface FoundServices {
  services: Service[];
  matches: number;
  directories: { name: string; listings: number; read_at: string | null; problem: string | null }[];
}
