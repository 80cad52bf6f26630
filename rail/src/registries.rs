//! Public registries, which give a name its account and say what others think of it.

use agentpay_policy::{Panel, Payer, Score};
use agentpay_protocol::Result;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::network::Network;
use async_trait::async_trait;

/// They are read through saved endpoints only. A name's registry may be on another network than its account.
#[async_trait]
pub trait Registries: Send + Sync {
    /// The one spelling of a name. `None` for text that is meant as none, such as a contact's name.
    fn name_in(&self, typed: &str) -> Result<Option<String>>;

    /// The rules of `asker` say which private hosts may be asked on the way.
    async fn account_of(&self, name: &str, network: &Network, asker: &Payer) -> Result<AccountId>;

    fn can_be_rated(&self, name: &str) -> bool;

    /// `None` unless `account` is still the name's own.
    async fn score(
        &self,
        name: &str,
        account: &str,
        network: &Network,
        panel: &Panel,
    ) -> Result<Option<Score>>;
}
