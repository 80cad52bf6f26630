//! Wallets whose keys stay in a token or in KMS.

use std::path::Path;

use agentpay_hardware::{Inspected, inspect};
use agentpay_ledger::{Settings, Tx, Wallet};
use agentpay_payments::{Ticket, names};
use agentpay_protocol::admin::OutsideSpends;
use agentpay_protocol::admin_reply::AddedWallet;
use agentpay_protocol::external::KeyPlace;
use agentpay_protocol::reconcile::Problem;
use agentpay_protocol::{Error, Result};
use agentpay_signer::SignError;
use agentpay_vault::{ExternalKey, SolanaKey, WalletKey};
use serde_json::json;

use super::access::enrolled_uids;
use super::custody::{record_wallet, require_new};
use super::state::Server;
use crate::accounts::{external_keys, give_solana_account, solana_account};
use crate::protections::files::{Replaceable, replaceable};
use crate::rails::RAILS;
use crate::setup::vault_error;

const EVM_KEY_IN_VAULT: &str = "no secp256k1 key was given, so the wallet's EVM address has a new key in the \
    vault, which can be copied; back the wallet up before you fund that address";
const SOLANA_KEY_IN_VAULT: &str = "no ed25519 key was given, so the wallet's Solana address has a new key in \
    the vault, which can be copied; back the wallet up before you fund that address";
const TEMPORARY_CREDENTIALS: &str =
    "credentials with a session token expire; run the same command with new ones before they do";

impl Server {
    /// For a wallet that has these keys already, it replaces their PIN or credentials.
    pub(super) async fn add_external_wallet(
        &self,
        ticket: Ticket,
        name: &str,
        places: Vec<KeyPlace>,
    ) -> Result<AddedWallet> {
        let name = names::new_name(RAILS, "a wallet", name)?;
        let keys = self.inspect_all(places).await?;
        let mut warnings = warnings_about(&keys);
        let ledger = &self.engine.ledger;
        let config = ledger.config();
        if let Ok(known) = names::wallet(&config.settings, Some(&name))
            && keys.iter().all(|key| known.external_keys.contains_key(&key.account))
        {
            let account = known.account.clone();
            let stored = to_store(&keys, &account)?;
            self.vault().add_external(stored, None, None).map_err(|error| vault_error(&self.home, error))?;
            return ticket.run_once(ledger, move |tx| record_update(tx, &account, &keys, warnings)).await;
        }

        let mut evm_key = None;
        let evm_account = match keys.iter().find(|key| key.is_evm) {
            Some(key) => key.account.clone(),
            None => {
                warnings.push(EVM_KEY_IN_VAULT.into());
                evm_key.insert(WalletKey::generate().map_err(Error::internal)?).account()
            }
        };
        let mut solana_key = None;
        let solana_account = match keys.iter().find(|key| !key.is_evm) {
            Some(key) => key.account.clone(),
            None => {
                warnings.push(SOLANA_KEY_IN_VAULT.into());
                solana_key.insert(SolanaKey::generate().map_err(Error::internal)?).account()
            }
        };
        // The keys may have a past, but nobody else should use them from now on.
        let mut wallet = Wallet::new(name, evm_account, true, ledger.clock().now());
        wallet.outside_spends = Some(OutsideSpends::Stop);
        give_solana_account(&mut wallet, solana_account);
        note_signers(&mut wallet, &keys);
        require_new(&wallet, &config.settings)?;

        // The vault comes first, so that no wallet is ever listed that cannot sign.
        let stored = to_store(&keys, &wallet.account)?;
        self.vault()
            .add_external(stored, evm_key, solana_key)
            .map_err(|error| vault_error(&self.home, error))?;
        ticket.run_once(ledger, move |tx| record_wallet(tx, wallet, warnings)).await
    }

    async fn inspect_all(&self, places: Vec<KeyPlace>) -> Result<Vec<Inspected>> {
        let one_of_each = || {
            Error::invalid("a wallet takes one secp256k1 key, one ed25519 key, or one of each")
                .hint("make a wallet for each further key")
        };
        if !(1..=2).contains(&places.len()) {
            return Err(one_of_each());
        }
        let mut keys: Vec<Inspected> = Vec::new();
        for place in places {
            if let KeyPlace::Pkcs11(key) = &place {
                self.check_module(Path::new(&key.module))?;
            }
            let key = inspect(place).await?;
            if keys.iter().any(|other| other.is_evm == key.is_evm) {
                return Err(one_of_each());
            }
            keys.push(key);
        }
        Ok(keys)
    }

    /// A module runs as the daemon's user, and is given the PIN.
    fn check_module(&self, module: &Path) -> Result<()> {
        let shown = module.display();
        if !module.is_absolute() || !module.is_file() {
            return Err(Error::invalid(format!("the daemon finds no PKCS#11 module at {shown}"))
                .hint("give the absolute path of a file that the daemon's user can read"));
        }
        let ledger = &self.engine.ledger;
        let enrolled = enrolled_uids(&ledger.config().settings, ledger.clock().now());
        let process = self.launch.process(&self.access, enrolled);
        // Root and the daemon's own user gain nothing by replacing it.
        let mut agents = process.uids_of_agents;
        agents.retain(|uid| *uid != 0 && *uid != process.uid);
        if let Replaceable::Yes(path) = replaceable(module, &agents) {
            return Err(Error::invalid(format!("an agent could replace {shown} through {}", path.display()))
                .hint("install the module where only root can write"));
        }
        Ok(())
    }

    pub(super) fn signer_problems(&self, settings: &Settings) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (account, error) in self.signers.failures() {
            let Some(wallet) = settings.wallet(&account) else { continue };
            let name = &wallet.name;
            let fix = match error {
                SignError::Unavailable(_) => "bring it back; payments that wait for it then go on".into(),
                SignError::Refused(_) => {
                    format!("mend that, and run `agentpay admin wallet add {name}` with the same key again")
                }
            };
            let message = format!("the wallet {name} could not sign, as {error}");
            problems.push(Problem { check: "signer".into(), message, fix });
        }
        problems
    }
}

fn to_store(keys: &[Inspected], wallet: &str) -> Result<Vec<ExternalKey>> {
    keys.iter().map(|key| key.to_store(wallet)).collect()
}

fn note_signers(wallet: &mut Wallet, keys: &[Inspected]) {
    for key in keys {
        wallet.external_keys.insert(key.account.clone(), key.place.name());
    }
}

fn has_session_token(key: &Inspected) -> bool {
    matches!(&key.place, KeyPlace::AwsKms(kms) if kms.credentials.session_token.is_some())
}

fn warnings_about(keys: &[Inspected]) -> Vec<String> {
    let mut warnings = Vec::new();
    for key in keys.iter().filter(|key| key.can_be_copied) {
        warnings.push(format!("{} is extractable, so whoever has the PIN can copy it", key.place.name()));
    }
    if keys.iter().any(has_session_token) {
        warnings.push(TEMPORARY_CREDENTIALS.into());
    }
    warnings
}

fn record_update(
    tx: &mut Tx,
    account: &str,
    keys: &[Inspected],
    warnings: Vec<String>,
) -> Result<AddedWallet> {
    let mut settings = tx.config().settings.clone();
    let wallet = settings.wallet_mut(account).ok_or_else(|| Error::internal("the wallet is gone"))?;
    note_signers(wallet, keys);
    let updated = AddedWallet {
        name: wallet.name.clone(),
        address: RAILS.show_account(account),
        solana_address: solana_account(wallet).cloned(),
        external_keys: external_keys(wallet),
        updated: true,
        warnings,
    };
    let detail = json!({ "name": updated.name, "external_keys": updated.external_keys });
    tx.audit("admin", "updated_signer", detail)?;
    tx.set_settings(settings, None)?;
    Ok(updated)
}
