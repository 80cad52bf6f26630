//! What the holder of a signature does with it.

use super::{Anvil, BOB, Cli, PERMIT2, Ran, TOKEN, Value, Wire, World, json, text};

impl Cli {
    /// `kind` is `permit`, `permit2` and so on.
    pub fn authorize(&self, kind: &str, amount: &str, to: &str, flags: &str) -> Ran {
        self.run(&format!("sign {kind} --network local --token usd --to {to} --amount {amount} {flags}"))
    }

    /// Asks over the socket for up to `count` authorizations, and returns the refusal that ended it.
    pub fn authorize_many(&self, scheme: &str, wei: &str, count: usize) -> Option<Value> {
        let mut wire = Wire::to(self);
        let operation = json!({
            "kind": "authorize",
            "scheme": scheme,
            "token": "usd",
            "to": super::ALICE,
            "amount": { "wei": wei },
            "valid_for": "2h",
        });
        let spend = json!({ "network": "local", "again": true, "operation": operation });
        for _ in 0..count {
            let mut reply = wire.ask(&Wire::request(self, "spend", spend.clone()));
            if !reply["error"].is_null() {
                return Some(reply["error"].take());
            }
        }
        None
    }
}

impl World {
    /// Bob hands an EIP-2612 permit to the token.
    pub fn submit_permit(&self, signed: &Value) {
        let message = &signed["typed_data"]["message"];
        let signature = text(&signed["signature_hex"]);
        let mut arguments = ["owner", "spender", "value", "deadline"].map(|key| text(&message[key])).to_vec();
        for part in [130..132, 2..66, 66..130] {
            arguments.push(format!("0x{}", &signature[part]));
        }
        let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
        let data = Anvil::encode("permit(address,address,uint256,uint256,uint8,bytes32,bytes32)", &arguments);
        assert!(self.chain.send_as(BOB, TOKEN, &data));
    }

    /// The calldata that hands a Permit2 allowance to its contract.
    pub fn permit2_calldata(&self, signed: &Value) -> String {
        let message = &signed["typed_data"]["message"];
        let [amount, expiration, nonce] =
            ["amount", "expiration", "nonce"].map(|key| text(&message["details"][key]));
        let function = "permit(address,((address,uint160,uint48,uint48),address,uint256),bytes)";
        let permit = format!("(({TOKEN},{amount},{expiration},{nonce}),{BOB},{expiration})");
        let signature = text(&signed["signature_hex"]);
        self.chain.cast(&format!("calldata {function} {} {permit} {signature}", self.address)).unwrap()
    }

    /// A person approves the usual unlimited allowance to Permit2.
    pub fn open_permit2(&self) {
        self.chain.place_permit2();
        self.apply("[[rule]]\nallow_unlimited_allowance = true").ok();
        let most = agentpay_protocol::U256::MAX;
        let approve = format!("approve --network local --token usd --spender {PERMIT2} --amount-wei {most}");
        let request = self.run(&format!("{approve} --broadcast --approval-timeout 0")).exits(2);
        self.admin(&format!("approve {}", text(&request["payment_id"]))).ok();
        self.settles_as(&request, "confirmed");
    }
}
