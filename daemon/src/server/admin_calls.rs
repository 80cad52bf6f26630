//! Hands each of the admin's calls to its handler.

use agentpay_payments::reconcile::Resolution;
use agentpay_payments::votes::Ballot;
use agentpay_payments::{Principal, Ticket};
use agentpay_protocol::admin::AdminCall;
use agentpay_protocol::admin_reply::LoggedIn;
use agentpay_protocol::reconcile::Report;
use agentpay_protocol::view::ApprovalRequest;
use agentpay_protocol::{Error, Result};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use uuid::Uuid;

use super::shells::needs_password_itself;
use super::state::Server;
use super::waiting::FRESHEN;
use crate::spend::show;
use crate::{admin, approvals};

fn encode(reply: impl Serialize) -> Result<Box<RawValue>> {
    to_raw_value(&reply).map_err(Error::internal)
}

impl Server {
    pub(super) async fn handle_admin(&self, ticket: Ticket, call: AdminCall) -> Result<Box<RawValue>> {
        let engine = &self.engine;
        let recipients = admin::Recipients::of_admin(&engine.ledger, &*engine.nodes);
        match call {
            AdminCall::Login | AdminCall::Unlock => encode(LoggedIn {}),
            // A connection that has shown the password opens its shell before it gets here.
            AdminCall::OpenShell { .. } => Err(needs_password_itself()),
            AdminCall::Change(change) => {
                let mut reply = admin::change(&engine.ledger, &*engine.nodes, ticket, *change).await?;
                reply.warnings.extend(self.add_missing_solana_accounts().await);
                encode(reply)
            }
            AdminCall::Preview(change) => {
                encode(admin::preview(&engine.ledger, &*engine.nodes, *change).await?)
            }
            AdminCall::List(listing) => encode(admin::list(&engine.ledger, listing).await?),
            AdminCall::AddWallet { name, source } => encode(self.add_wallet(ticket, &name, source).await?),
            AdminCall::AddExternalWallet { name, keys } => {
                encode(Box::pin(self.add_external_wallet(ticket, &name, keys)).await?)
            }
            AdminCall::ExportKey { wallet, backup_password, solana } => {
                encode(self.export_key(ticket, wallet, backup_password, solana).await?)
            }
            AdminCall::ChangePassword { password } => encode(self.change_password(ticket, password).await?),
            AdminCall::Backup { offset } => encode(self.backup_piece(ticket, offset).await?),
            AdminCall::PrepareBackupFolder { folder } => encode(self.prepare_backup_folder(folder).await?),
            AdminCall::ScheduledBackup { now } => encode(self.await_backup(now).await?),
            AdminCall::Drain(mut request) => {
                Box::pin(recipients.fix_unchanged(&mut request.to, &request.network)).await?;
                encode(admin::drain(&engine.payments, ticket, request).await?)
            }
            AdminCall::Decide { approval_request_id, decision, reason } => {
                let ballot = Ballot::Password { verdict: decision, reason };
                encode(self.cast_ballot(approval_request_id, ballot).await?)
            }
            AdminCall::Resume { approval_request_id, rpc_url } => {
                let payment =
                    approvals::resume(&engine.payments, Principal::Admin, approval_request_id, rpc_url)
                        .await?;
                encode(show(&engine.payments, &payment)?)
            }
            AdminCall::ZeroAllowance(mut request) => {
                Box::pin(recipients.fix_unchanged(&mut request.spender, &request.network)).await?;
                encode(admin::zero_allowance(&engine.payments, ticket, request).await?)
            }
            AdminCall::ExportPolicy => encode(admin::export_policy(&engine.ledger)?),
            AdminCall::ReplayPolicy { text, limit } => {
                encode(admin::replay(&engine.ledger, &text, limit).await?)
            }
            AdminCall::Explain(question) => {
                encode(Box::pin(admin::explain(&engine.payments, *question)).await?)
            }
            AdminCall::Exposure => encode(admin::exposure(&engine.ledger, !self.access.is_service()).await?),
            AdminCall::ThiefExposure => encode(engine.reports.thief_rows().await?),
            AdminCall::CheckTreasury(terms) => encode(admin::check_treasury(&engine.payments, *terms).await?),
            AdminCall::TreasuryTokens { network } => {
                encode(admin::treasury_tokens(&engine.payments, &network)?)
            }
            AdminCall::Treasuries => encode(admin::treasuries(&engine.payments).await?),
            AdminCall::TreasuryRemoval { of, replaced } => {
                encode(admin::treasury_removal(&engine.payments, of, replaced).await?)
            }
            AdminCall::Audit { after, limit, newest } => {
                encode(admin::audit_entries(&engine.ledger, after, limit, newest).await?)
            }
            AdminCall::VerifyAudit => encode(admin::verify_audit(&engine.ledger).await?),
            AdminCall::Reconcile { network } => encode(self.reconcile(network, Resolution::ListOnly).await?),
            AdminCall::Adopt { network } => encode(self.reconcile(network, Resolution::Adopt).await?),
            AdminCall::Dismiss { network } => encode(self.reconcile(network, Resolution::Dismiss).await?),
            AdminCall::Rewind { network } => encode(admin::rewind(&engine.payments, ticket, &network).await?),
            AdminCall::ResetClock => encode(admin::reset_clock(&engine.ledger, ticket).await?),
            AdminCall::Redeliver { delivery_id } => {
                encode(admin::redeliver(&engine.ledger, ticket, delivery_id).await?)
            }
            AdminCall::BeginEnrolment { name } => encode(self.begin_enrolment(name)?),
            AdminCall::Enrolled { code } => encode(self.enrolled(code)?),
        }
    }

    /// The last vote on a change commits it.
    pub(super) async fn cast_ballot(&self, request: Uuid, ballot: Ballot) -> Result<ApprovalRequest> {
        let decided = approvals::cast(&self.engine.ledger, request, ballot).await?;
        self.add_missing_solana_accounts().await;
        Ok(decided)
    }

    async fn reconcile(&self, network: Option<String>, resolution: Resolution) -> Result<Report> {
        self.hub.refresh_all(4 * FRESHEN).await;
        admin::reconcile(&self.engine.payments, network.as_deref(), resolution).await
    }
}
