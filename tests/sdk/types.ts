// Compiled against the installed package, and never run.

import type { IncomingHttpHeaders } from "node:http";
import { AgentPay, type Status, verifyWebhook } from "agentpay";

const client = new AgentPay();
const payee = { network: "sandbox", token: "usd", to: "alice" };

export const status: Status = (await client.transfer({ ...payee, amount: "1" })).status;
// @ts-expect-error An amount is never a number.
await client.transfer({ ...payee, amount: 1 });
// @ts-expect-error Nor is a cap.
await client.fetch("https://sandbox.invalid/", { maxAmount: 1 });

export const verify = (headers: IncomingHttpHeaders | Headers) => verifyWebhook("", headers, "").type;
