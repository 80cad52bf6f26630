// Checks a delivery's Standard Webhooks signature.

import { createHmac, timingSafeEqual } from "node:crypto";
import { invalid } from "./error.js";
import type { WalletEvent } from "./results.js";

/** Node's `request.headers`, or a `Headers`. */
export type WebhookHeaders =
  | Record<string, string | string[] | undefined>
  | { get(name: string): string | null };

function header(headers: WebhookHeaders, name: string): string {
  if (typeof headers.get === "function") return headers.get(name) ?? "";
  const value = Object.entries(headers).find(([given]) => given.toLowerCase() === name)?.[1];
  return [value].flat().join(" ");
}

/** Returns the event, or throws `InvalidWebhook`. `body` must be exactly what was received. */
export function verifyWebhook(
  body: string | Uint8Array,
  headers: WebhookHeaders,
  secret: string,
  { tolerance = 300 }: { tolerance?: number } = {},
): WalletEvent {
  const key = Buffer.from(/^whsec_([A-Za-z0-9+/]+={0,2})$/.exec(secret)?.[1] ?? "", "base64");
  if (key.length < 24) throw invalid("a webhook's secret is whsec_ and at least 24 bytes in base64");
  if (typeof body !== "string" && !(body instanceof Uint8Array)) {
    throw invalid("give the body as it was received, not parsed");
  }
  const id = header(headers, "webhook-id");
  const stamp = header(headers, "webhook-timestamp");
  const signatures = header(headers, "webhook-signature");
  if (!id || !signatures || !/^\d{1,15}$/.test(stamp)) {
    throw invalid("a webhook- header is missing or malformed", "InvalidWebhook");
  }
  const digest = createHmac("sha256", key).update(`${id}.${stamp}.`).update(body).digest("base64");
  const expected = Buffer.from(`v1,${digest}`);
  const matches = (given: Buffer) => given.length === expected.length && timingSafeEqual(given, expected);
  if (!signatures.split(" ").some((signature) => matches(Buffer.from(signature)))) {
    throw invalid("the signature does not match", "InvalidWebhook");
  }
  if (!(Math.abs(Date.now() / 1000 - Number(stamp)) <= tolerance)) {
    throw invalid("the timestamp is too far from now", "InvalidWebhook");
  }
  try {
    return JSON.parse(Buffer.from(body).toString());
  } catch {
    throw invalid("the body is not JSON", "InvalidWebhook");
  }
}
