// Pays on the sandbox. It needs a running `agentpay serve` and AGENTPAY_AGENT_AUTH_TOKEN.

import { AgentPay, AgentPayError } from "agentpay";

const client = new AgentPay();
const payee = { network: "sandbox", token: "usd", to: "0x1111111111111111111111111111111111111111" };

const payment = await client.transfer({ ...payee, amount: "2.5", memo: "example", wait: 120 });
console.log(`${payment.status}: ${payment.amount} ${payment.asset}`);

const response = await client.fetch("https://sandbox.invalid/weather", { maxAmount: "0.05" });
const report = /** @type {{ forecast: string }} */ (response.json());
console.log(`weather: ${report.forecast}`);

try {
  await client.dryRun({ ...payee, amount: "500" });
} catch (error) {
  if (!(error instanceof AgentPayError)) throw error;
  console.log(`500 would fail: ${error.code}`);
}
