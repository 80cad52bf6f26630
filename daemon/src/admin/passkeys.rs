//! Changes to passkeys, and to the address at which they work.

use agentpay_ledger::Approver;
use agentpay_protocol::admin::Role;
use agentpay_protocol::passkey::Passkey;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use serde_json::{Value, json};

use super::edit::Edit;
use super::secure_url;
use crate::names;

impl Edit<'_> {
    pub fn set_approval_url(&mut self, url: Option<String>) -> Result<Value> {
        let url = url.as_deref().map(secure_url).transpose()?;
        if url.as_ref().is_some_and(|url| url.domain().is_none() || url.path() != "/") {
            return Err(Error::invalid("passkeys need a host name with no path")
                .hint("write https://pay.example.com, or http://localhost:8403"));
        }
        let host = url.as_ref().and_then(url::Url::domain).filter(|host| *host != "localhost");
        self.warnings.extend(
            host.map(|host| format!("`agentpay serve` answers to that name only with --allow-host {host}")),
        );
        self.settings.approval_url = url.map(|url| url.origin().ascii_serialization());
        let mut passkeys = self.settings.approvers.iter().flat_map(|approver| &approver.passkeys);
        if passkeys.any(|passkey| Some(&passkey.origin) != self.settings.approval_url.as_ref()) {
            self.warnings.push(
                "passkeys that were made at another URL do not work at this one; add them again".into(),
            );
        }
        Ok(json!({ "url": self.settings.approval_url }))
    }

    /// A person who is not yet an approver becomes one.
    pub fn add_passkey(
        &mut self,
        name: &str,
        role: Role,
        groups: &[String],
        passkey: Passkey,
    ) -> Result<Value> {
        let has_it = |approver: &&Approver| {
            approver.public_key == passkey.public_key
                || approver.passkeys.iter().any(|it| it.public_key == passkey.public_key)
        };
        if let Some(holder) = self.settings.approvers.iter().find(has_it) {
            return Err(Error::new(
                Code::AlreadyExists,
                format!("this key is {}'s, and one person counts once", holder.name),
            ));
        }
        match self.settings.approvers.iter().find(|approver| names::same(&approver.name, name)) {
            None => drop(self.add_approver(name, role, groups, passkey.public_key.clone())?),
            Some(known) if known.role != role || known.groups != groups => self.warnings.push(format!(
                "{} is already an approver, and keeps the role {} and the groups [{}]",
                known.name,
                agentpay_protocol::error::variant_name(&known.role),
                known.groups.join(", ")
            )),
            Some(_) => {}
        }
        let reply = json!({ "name": name, "fingerprint": passkey.fingerprint() });
        self.settings
            .approvers
            .iter_mut()
            .filter(|approver| names::same(&approver.name, name))
            .for_each(|it| it.passkeys.push(passkey.clone()));
        Ok(reply)
    }

    pub fn remove_passkeys(&mut self, name: &str) -> Result<Value> {
        let holder = self.settings.approvers.iter_mut().find(|approver| names::same(&approver.name, name));
        let holder = holder
            .ok_or_else(|| Error::new(Code::NotFound, format!("there is no approver {}", quoted(name))))?;
        Ok(json!({ "name": holder.name, "removed": std::mem::take(&mut holder.passkeys).len() }))
    }
}
