//! `admin reconcile`: surveys each lane, adopts what the ledger lacks if asked to, and reports.

use std::collections::BTreeSet;

use agentpay_ledger::{Lane, Ledger, Payment};
use agentpay_payments::ending::expire_open_requests;
use agentpay_payments::outside::adopt;
use agentpay_payments::reconcile::{self, Resolution, Survey};
use agentpay_payments::{Payments, names, prices};
use agentpay_protocol::reconcile::{Difference, Report, Total};
use agentpay_protocol::{Error, Result, Wei};

use crate::rails::RAILS;

const ADOPTED_PER_JOB: usize = 200;

/// The lanes that were used, and every wallet on the networks where something can be spent.
pub async fn lanes_in_use(ledger: &Ledger, only: Option<&str>) -> Result<BTreeSet<Lane>> {
    let config = ledger.config();
    let settings = &config.settings;
    let only = only.map(|name| names::network(settings, name)).transpose()?;
    let mut lanes: BTreeSet<Lane> = ledger.run(|tx| tx.lanes()).await?.into_iter().collect();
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

pub async fn reconcile(payments: &Payments, only: Option<&str>, resolution: Resolution) -> Result<Report> {
    let config = payments.ledger.config();
    let mut report = Report::default();
    let mut surveys = Vec::new();
    let mut turns = Vec::new();
    for lane in lanes_in_use(&payments.ledger, only).await? {
        turns.push(payments.chain_check.take_turn(&lane).await);
        let mut survey = reconcile::survey(&payments.chain_check, &lane).await;
        let latest = survey.missing.iter().map(|payment| payment.created_at).max();
        if let Some(at) = latest.filter(|_| resolution != Resolution::ListOnly) {
            let wallet = lane.wallet.clone();
            payments.ledger.run(move |tx| crate::schedule::note_unknown_spend(tx, &wallet, at)).await?;
        }
        if resolution == Resolution::Adopt && !survey.missing.is_empty() {
            adopt(payments, &survey).await?;
            report.adopted.extend(survey.missing.iter().map(adopt::as_row));
            survey = reconcile::survey(&payments.chain_check, &lane).await;
        }
        let network = names::stored_network(&config.settings, &lane.network)?;
        let wallet = RAILS.show_account(lane.account(&config.settings).as_str());
        add_to_report(&mut report, network.key(), wallet, &survey, resolution);
        surveys.push(survey);
    }

    let is_whole = only.is_none();
    payments
        .ledger
        .run(move |tx| reconcile::conclude(tx, RAILS, &surveys, resolution, is_whole, report))
        .await
}

async fn adopt(payments: &Payments, survey: &Survey) -> Result<()> {
    let wallet = survey.lane.wallet.clone();
    payments.ledger.run(move |tx| expire_open_requests(tx, Some(&wallet))).await?;
    // Each job leaves the meters right, so that a crash between two loses no charge.
    for chunk in survey.missing.chunks(ADOPTED_PER_JOB) {
        let mut missing = chunk.to_vec();
        for payment in &mut missing {
            price_adopted(payments, payment).await?;
        }
        let adopting = payments.ledger.run(move |tx| {
            for payment in missing {
                adopt::record(tx, payment)?;
            }
            tx.rebuild_meters()
        });
        adopting.await?;
    }
    Ok(())
}

/// At today's prices, as no others are known. Without one, a spend would never count in dollars.
async fn price_adopted(payments: &Payments, payment: &mut Payment) -> Result<()> {
    payments.price(&mut payment.action).await?;
    let config = payments.ledger.config();
    for (asset, why) in &payment.action.prices.unknown {
        if prices::source_of(RAILS, &config.settings, asset).is_some() {
            let message = format!("a spend cannot be adopted without its value: {why}");
            return Err(Error::invalid(message).hint("try again once the feed answers, or save another"));
        }
    }
    Ok(())
}

fn add_to_report(
    report: &mut Report,
    network: &str,
    wallet: String,
    survey: &Survey,
    resolution: Resolution,
) {
    let rows = survey.missing.iter().map(adopt::as_row);
    if resolution == Resolution::Dismiss {
        report.dismissed.extend(rows);
    } else {
        report.missing.extend(rows);
    }

    report.checked += survey.tally.checked;
    if let count @ 1.. = survey.tally.forgotten {
        let warning = format!(
            "on {network}, {count} transaction(s) are too old for the endpoints, and were not compared"
        );
        report.warnings.push(warning);
    }
    for difference in &survey.tally.differences {
        if resolution == Resolution::Dismiss && reconcile::is_about_outside_spends(difference.kind) {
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
    for (asset_id, total) in &survey.tally.totals {
        report.totals.push(Total {
            asset_id: asset_id.clone(),
            ledger_wei: Wei(total.ledger),
            chain_wei: Wei(total.chain),
            network: network.into(),
            wallet: wallet.clone(),
        });
    }
}
