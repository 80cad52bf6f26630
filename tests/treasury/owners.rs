//! The owners of treasuries: Safe's and MetaMask's own contracts, and keys that the daemon never has.

use std::sync::LazyLock;

use crate::support::*;

pub const SAFE: &str = "0x5afe000000000000000000000000000000005afe";
pub const MODULE: &str = "0x691f59471bfd2b7d639dcf74671a2d648ed1e331";
pub const OLD_MODULE: &str = "0xaa46724893dedd72658219405185fb0fc91e091c";
pub const MANAGER: &str = "0xdb9b1e94b5b69df7e401ddbede43491141047db3";
pub const PERIOD_ENFORCER: &str = "0x474e3ae7e169e940607cc624da8a15eb120139ab";
pub const TIMESTAMP_ENFORCER: &str = "0x1046bb45c8d673d4ea75321280db34899413c069";
pub const NONCE_ENFORCER: &str = "0xde4f2fac4b3d87a1d9953ca5fc09fca7f366254f";
const VALUE_ENFORCER: &str = "0x92bf12322527caa612fd31a0e810472bbb106a8f";
const SINGLETON: &str = "0x29fcb43b46531bca003ddc8fcb67ffe91900c762";
const ELSEWHERE: &str = "0x5a7e000000000000000000000000000000005a7e";
pub const NOBODY: &str = "0x0000000000000000000000000000000000000000";
/// The second of anvil's well-known accounts.
pub const OWNER: &str = "0x70997970c51812dc3a010c7d01b50e0d17dc79c8";
pub const OWNER_KEY: &str = "0x59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";

pub const ADD: &str = "treasury add --network local --token usd";
pub const REMOVE: &str = "treasury remove --network local --token usd";

/// `AGENTPAY_ALLOWANCE_MODULES` names a file with the code of the real modules, in place of the stand-ins.
static CONTRACTS: LazyLock<Value> = LazyLock::new(|| {
    let mut contracts = read_json(&peers().join("treasury/contracts.json").to_string_lossy());
    if let Ok(path) = std::env::var("AGENTPAY_ALLOWANCE_MODULES") {
        for (name, code) in read_json(&path).as_object().unwrap() {
            contracts[name] = code.clone();
        }
    }
    contracts
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Safe,
    Delegation,
}

pub const KINDS: [Kind; 2] = [Kind::Safe, Kind::Delegation];

pub fn read_json(path: &str) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

pub fn place(chain: &Anvil, contract: &str, address: &str) {
    chain.rpc("anvil_setCode", json!([address, CONTRACTS[contract]]));
}

/// Returns the code that its constructor leaves.
fn construct(chain: &Anvil, contract: &str, arguments: &[&str]) -> Value {
    let data = text(&CONTRACTS[contract]) + &Anvil::encode("", arguments)[10..];
    chain.rpc("eth_call", json!([{ "data": data }, "latest"]))
}

/// A Safe of one owner, with 1000 `usd`.
pub fn make_safe(chain: &Anvil, owner: &str) {
    place(chain, "SafeL2", SINGLETON);
    place(chain, "SafeProxy", SAFE);
    chain.rpc("anvil_setStorageAt", json!([SAFE, "0x0", format!("0x{:0>64}", &SINGLETON[2..])]));
    let function = "setup(address[],uint256,address,bytes,address,address,uint256,address)";
    let setup =
        chain.cast(&format!("calldata {function} [{owner}] 1 {NOBODY} 0x {NOBODY} {NOBODY} 0 {NOBODY}"));
    assert!(chain.send_as(OWNER, SAFE, &setup.unwrap()));
    chain.mint(TOKEN, SAFE, "1000");
}

/// An owner that sends a Safe's transaction needs to put only its address in the signature.
pub fn execute_as_safe(chain: &Anvil, to: &str, data: &str) {
    let function =
        "execTransaction(address,uint256,bytes,uint8,uint256,uint256,uint256,address,address,bytes)";
    let signature = format!("0x{:0>64}{:0>64}01", &OWNER[2..], "");
    let call =
        chain.cast(&format!("calldata {function} {to} 0 {data} 0 0 0 0 {NOBODY} {NOBODY} {signature}"));
    assert!(chain.send_as(OWNER, SAFE, &call.unwrap()));
}

pub fn execute_batch(chain: &Anvil, file: &Value) {
    assert_eq!(file["chainId"], "31337");
    for transaction in rows(&file["transactions"]) {
        assert_eq!(transaction["value"], "0");
        execute_as_safe(chain, &text(&transaction["to"]), &text(&transaction["data"]));
    }
}

/// The owner becomes MetaMask's EIP-7702 account, with 1000 `usd`.
pub fn make_delegator(chain: &Anvil) {
    let account = "0x63c0c19a282a1b52b07dd5a65b58948a07dae32b";
    let entry_point = "0x0000000071727de22e5e9d8baf0edac6f37da032";
    let contracts: [(&str, &str, &[&str]); 6] = [
        ("DelegationManager", MANAGER, &[OWNER]),
        ("EIP7702StatelessDeleGator", account, &[MANAGER, entry_point]),
        ("ERC20PeriodTransferEnforcer", PERIOD_ENFORCER, &[]),
        ("NonceEnforcer", NONCE_ENFORCER, &[]),
        ("TimestampEnforcer", TIMESTAMP_ENFORCER, &[]),
        ("ValueLteEnforcer", VALUE_ENFORCER, &[]),
    ];
    for (contract, address, arguments) in contracts {
        chain.rpc("anvil_setCode", json!([address, construct(chain, contract, arguments)]));
    }
    chain.set_coin(OWNER, 1);
    let sent = chain.cast(&format!("send {BOB} --auth {account} --async --private-key {OWNER_KEY}"));
    assert!(chain.succeeded(&json!(sent.unwrap())));
    chain.mint(TOKEN, OWNER, "1000");
}

pub fn sign_as_owner(chain: &Anvil, file: &str) -> String {
    chain.cast(&format!("wallet sign --data --from-file {file} --private-key {OWNER_KEY}")).unwrap()
}

/// Leaves the wallet this much `usd` of its own.
pub fn keep_only(world: &World, amount: u64) {
    let rest = units(&(1000 - amount).to_string());
    let transfer = Anvil::encode("transfer(address,uint256)", &[ELSEWHERE, &rest]);
    assert!(world.chain.send_as(&world.address, TOKEN, &transfer));
    world.chain.rpc("anvil_stopImpersonatingAccount", json!([world.address]));
}

impl Kind {
    pub fn owner(self) -> &'static str {
        match self {
            Self::Safe => SAFE,
            Self::Delegation => OWNER,
        }
    }

    pub fn contract(self) -> &'static str {
        match self {
            Self::Safe => MODULE,
            Self::Delegation => MANAGER,
        }
    }

    /// Goes the whole way to a treasury of 1000 `usd`, with this limit a day. Returns what `add` printed.
    pub fn grant(self, world: &World, limit: &str, flags: &str) -> Value {
        let chain = &world.chain;
        let file = world.path("grant.json");
        let terms = format!("--limit {limit} --every 1d --output {file}");
        let account = match self {
            Self::Safe => {
                make_safe(chain, OWNER);
                place(chain, "AllowanceModule", MODULE);
                world.admin(&format!("{ADD} --safe {SAFE} {terms}")).expect_status("needs_owner");
                execute_batch(chain, &read_json(&file));
                format!("--safe {SAFE}")
            }
            Self::Delegation => {
                make_delegator(chain);
                world.admin(&format!("{ADD} --delegator {OWNER} {terms}")).expect_status("needs_owner");
                let signature = sign_as_owner(chain, &file);
                world.write("signature", &signature);
                format!("--delegation {file} --signature {signature}")
            }
        };
        world.admin(&format!("{ADD} {account} {flags}")).expect_status("active")
    }

    pub fn revoke(self, chain: &Anvil, document: &Value) {
        match self {
            Self::Safe => execute_batch(chain, document),
            Self::Delegation => {
                assert!(chain.send_as(
                    &text(&document["from"]),
                    &text(&document["to"]),
                    &text(&document["data"])
                ));
            }
        }
    }

    /// The call by which the wallet takes base units for Bob, as cast encodes it.
    pub fn draw_by_hand(self, world: &World, amount: &str) -> String {
        let arguments = match self {
            Self::Safe => format!(
                "executeAllowanceTransfer(address,address,address,uint96,address,uint96,address,bytes) \
                 {SAFE} {TOKEN} {BOB} {amount} {NOBODY} 0 {} 0x",
                world.address
            ),
            Self::Delegation => {
                let transfer = Anvil::encode("transfer(address,uint256)", &[BOB, amount]);
                let execution = format!("{TOKEN}{:0>64}{}", "", &transfer[2..]);
                let context = context_of(world);
                format!(
                    "redeemDelegations(bytes[],bytes32[],bytes[]) [{context}] [0x{:0>64}] [{execution}]",
                    ""
                )
            }
        };
        world.chain.cast(&format!("calldata {arguments}")).unwrap()
    }
}

/// The delegation in `grant.json` with its signature, as the manager takes it.
pub fn context_of(world: &World) -> String {
    let signed = &read_json(&world.path("grant.json"))["message"];
    let mut caveats = Vec::new();
    for caveat in rows(&signed["caveats"]) {
        caveats.push(format!("({},{},0x)", text(&caveat["enforcer"]), text(&caveat["terms"])));
    }
    let [delegate, delegator, authority, salt] =
        ["delegate", "delegator", "authority", "salt"].map(|key| text(&signed[key]));
    let signature = std::fs::read_to_string(world.path("signature")).unwrap();
    let shape = "f((address,address,bytes32,(address,bytes,bytes)[],uint256,bytes)[])";
    let delegation =
        format!("({delegate},{delegator},{authority},[{}],{salt},{signature})", caveats.join(","));
    world.chain.cast(&format!("abi-encode {shape} [{delegation}]")).unwrap()
}
