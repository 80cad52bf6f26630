"""Pays on the sandbox. It needs a running `agentpay serve` and AGENTPAY_AGENT_AUTH_TOKEN."""

from agentpay import AgentPay, AgentPayError

PAYEE = "0x1111111111111111111111111111111111111111"

client = AgentPay()

payment = client.transfer(network="sandbox", token="usd", to=PAYEE, amount="2.5", memo="example", wait=120)
print(f"{payment['status']}: {payment['amount']} {payment['asset']}")

report = client.fetch("https://sandbox.invalid/weather", max_amount="0.05")
print(f"weather: {report.json()['forecast']}")

try:
    client.dry_run(network="sandbox", token="usd", to=PAYEE, amount="500")
except AgentPayError as error:
    print(f"500 would fail: {error.code}")
