//! Compares the ledger with the chain, names each difference, and ends the stops that waited for that.

mod conclude;
mod survey;
mod tally;

use std::collections::BTreeSet;

use agentpay_chain::address::checksummed;
use agentpay_ledger::Lane;
use agentpay_protocol::reconcile::{Difference, Report, Total};
use agentpay_protocol::{Result, Wei};
use survey::Survey;

use crate::outside::adopt;
use crate::pay::ending::expire_open_requests;
use crate::{Engine, names};

const ADOPTED_PER_JOB: usize = 200;

/// What to do about the spends that the ledger lacks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resolution {
    ListOnly,
    Adopt,
    Dismiss,
}

impl Engine {
    /// The lanes that were used, and every wallet on the networks where something can be spent.
    pub(crate) async fn lanes_in_use(&self, only: Option<&str>) -> Result<BTreeSet<Lane>> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let only = only.map(|name| names::network(settings, name)).transpose()?;
        let mut lanes: BTreeSet<Lane> = self.ledger.run(|tx| tx.lanes()).await?.into_iter().collect();
        for agent in settings.agents.iter().filter(|agent| agent.parent.is_none()) {
            let networks =
                crate::report::networks_in_use(&config, &settings.payer(agent)).into_iter().chain(only);
            lanes.extend(
                networks.map(|network| Lane { wallet: agent.wallet.clone(), network: network.id.clone() }),
            );
        }
        for wallet in &settings.wallets {
            for network in wallet.stops.keys() {
                lanes.insert(Lane { wallet: wallet.account.clone(), network: network.clone() });
            }
        }
        lanes.retain(|lane| {
            settings.network(&lane.network).is_some() && only.is_none_or(|only| only.id == lane.network)
        });
        Ok(lanes)
    }

    pub async fn reconcile(&self, only: Option<&str>, resolution: Resolution) -> Result<Report> {
        let config = self.ledger.config();
        let mut report = Report::default();
        let mut surveys = Vec::new();
        let mut turns = Vec::new();
        for lane in self.lanes_in_use(only).await? {
            turns.push(self.take_turn_to_compare(&lane).await);
            let mut survey = self.survey(&lane).await;
            let latest = survey.missing.iter().map(|payment| payment.created_at).max();
            if let Some(at) = latest.filter(|_| resolution != Resolution::ListOnly) {
                let wallet = lane.wallet.clone();
                self.ledger.run(move |tx| crate::schedule::note_unknown_spend(tx, &wallet, at)).await?;
            }
            if resolution == Resolution::Adopt && !survey.missing.is_empty() {
                self.adopt(&survey).await?;
                report.adopted.extend(survey.missing.iter().map(adopt::as_row));
                survey = self.survey(&lane).await;
            }
            let network = names::stored_network(&config.settings, &lane.network)?;
            add_to_report(&mut report, network.key(), &survey, resolution);
            surveys.push(survey);
        }

        let is_whole = only.is_none();
        self.ledger.run(move |tx| conclude::conclude(tx, &surveys, resolution, is_whole, report)).await
    }

    async fn adopt(&self, survey: &Survey) -> Result<()> {
        let wallet = survey.lane.wallet.clone();
        self.ledger.run(move |tx| expire_open_requests(tx, Some(&wallet))).await?;
        // Each job leaves the meters right, so that a crash between two loses no charge.
        for payments in survey.missing.chunks(ADOPTED_PER_JOB) {
            let payments = payments.to_vec();
            let adopting = self.ledger.run(move |tx| {
                for payment in payments {
                    adopt::record(tx, payment)?;
                }
                tx.rebuild_meters()
            });
            adopting.await?;
        }
        Ok(())
    }
}

fn add_to_report(report: &mut Report, network: &str, survey: &Survey, resolution: Resolution) {
    let wallet = checksummed(&survey.lane.wallet);
    let rows = survey.missing.iter().map(adopt::as_row);
    if resolution == Resolution::Dismiss {
        report.dismissed.extend(rows);
    } else {
        report.missing.extend(rows);
    }

    report.checked += survey.tally.checked;
    for difference in &survey.tally.differences {
        if resolution == Resolution::Dismiss && survey::is_about_outside_spends(difference.kind) {
            report.warnings.push(format!("dismissed on {network}: {}", difference.message));
        } else {
            let network = Some(network.into());
            report.differences.push(Difference {
                network,
                wallet: Some(wallet.clone()),
                ..difference.clone()
            });
        }
    }
    for (asset_id, (ledger, chain)) in &survey.tally.totals {
        report.totals.push(Total {
            asset_id: asset_id.clone(),
            ledger_wei: Wei(*ledger),
            chain_wei: Wei(*chain),
            network: network.into(),
            wallet: wallet.clone(),
        });
    }
}
