//! What backups and exports say of keys that they cannot hold.

use agentpay_protocol::external::KeyPlace;
use agentpay_vault::Vault;

use super::softhsm::{PIN, SoftHsm, has_tools};
use super::*;

fn vault_version(cli: &Cli) -> u8 {
    std::fs::read(cli.home().join("vault.bin")).unwrap()[9]
}

#[test]
fn backups_say_which_key_they_lack_and_restore_a_wallet_that_pays_with_its_token() {
    if !has_tools() {
        return;
    }
    let world = World::new();
    let hsm = SoftHsm::new(&world);
    assert_eq!(vault_version(&world), 2);
    let added = hsm.add("hsm", &["evm"]).ok();
    assert_eq!(vault_version(&world), 3);
    mentions(&added["warnings"], "Solana address has a new key in the vault");
    let (address, solana_address) = (text(&added["address"]), text(&added["solana_address"]));
    let agent = funded(&world, &added);
    let at_risk = text(&problem(&world, "backup").unwrap()["message"]);
    assert!(at_risk.contains(&solana_address) && !at_risk.contains(&address), "{at_risk}");

    let refusal = "PKCS#11 key evm of token pay, so no export or backup can hold it";
    mentions(
        &world.admin("export-key --wallet hsm --output key.txt --yes").expect_error("InvalidInput"),
        refusal,
    );
    let line = "admin wallet-backup export --wallet hsm --output wallet.json --vault-password-stdin \
                --backup-password-stdin --json";
    mentions(
        &world.spawn_with(line, &format!("{PASSWORD}\n{PASSWORD}\n")).wait().expect_error("InvalidInput"),
        refusal,
    );
    assert_eq!(
        world.admin("export-key --wallet hsm --solana --output key.txt --yes").ok()["address"],
        solana_address
    );

    let lacking = format!("no backup holds the key of {address}");
    for line in ["backup export --output all.backup", "backup verify all.backup"] {
        let backup = world.admin(line).ok();
        let held = rows(&backup["addresses"]);
        assert!(held.contains(&json!(solana_address)) && !held.contains(&json!(address)), "{backup:#}");
        assert_eq!(backup["external_keys"], added["external_keys"]);
        mentions(&backup["warnings"], &lacking);
    }
    mentions(&world.admin("backup schedule --to scheduled").ok()["warnings"], &lacking);
    assert_eq!(problem(&world, "backup"), None);

    world.run("daemon stop").ok();
    let mut restored = Cli::new();
    hsm.plug_into(&restored);
    mentions(
        &restored.admin(&format!("setup --restore-from {}", world.path("all.backup"))).ok()["warnings"],
        &lacking,
    );
    restored.variables = agent.variables.clone();
    restored.pay("5", ALICE).expect_status("confirmed");
    assert_eq!(world.chain.balance(&address), "995");
}

/// The fixture has a wallet whose EVM key is in a token, and one whose Solana key is.
#[test]
fn a_vault_of_version_3_still_opens() {
    let (vault, _) = Vault::open(&peers().join("../hardware/vault-3.bin"), PASSWORD).unwrap();
    let mut found = Vec::new();
    for key in vault.keys().external_keys() {
        let KeyPlace::Pkcs11(place) = serde_json::from_str(key.expose_place()).unwrap() else { panic!() };
        assert_eq!(place.pin.expose(), PIN);
        let nonce = alloy_primitives::hex::encode(&key.derive_nonce(b"label").unwrap()[..8]);
        found.push(format!("{} {} {nonce}", place.label, key.account));
    }
    assert_eq!(
        found,
        [
            "evm 0x47e43e231bd10953eb0e0da36bd7987bdc4a0377 dae4709082619cc4",
            "solana BPC61QWa4ibPhuqsNEDiyFSpsGGtyhcpm28qa8FjBcKV 6434fcf28b431480"
        ]
    );
    assert_eq!(vault.accounts().len(), 4);
}
