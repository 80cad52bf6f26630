//! Keeps a window of rows under way, until each is mined or has failed.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use agentpay_protocol::batch::{MAX_ROWS_AT_ONCE, PayRows, Plan, PlannedRow, RowPayment};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use indicatif::ProgressBar;

use super::outcome::is_due;
use crate::context::Context;
use crate::wait::RECEIPT;

const PAUSE: Duration = Duration::from_millis(50);
/// Signing is done before the answer, so fewer at once keep the progress bar moving.
const SIGNED_AT_ONCE: usize = 25;

fn is_open(row: &PlannedRow, broadcast: bool) -> bool {
    row.payment.as_ref().is_some_and(|payment| match payment.status {
        Status::Approved => true,
        Status::Signed | Status::Broadcast => broadcast && !payment.is_void,
        _ => false,
    })
}

pub fn all(context: &Context, client: &mut Client, plan: &mut Plan, broadcast: bool) -> Result<()> {
    let is_told_to_stop = Arc::new(AtomicBool::new(false));
    for signal in crate::output::STOP_SIGNALS {
        signal_hook::flag::register(signal, Arc::clone(&is_told_to_stop)).map_err(Error::internal)?;
    }
    // Rows that an earlier run left open come first, as they hold the lower nonces.
    let places = |wanted: &dyn Fn(&PlannedRow) -> bool| {
        (0..plan.rows.len()).filter(|index| wanted(&plan.rows[*index])).collect::<Vec<_>>()
    };
    let queue = [places(&|row| is_open(row, broadcast)), places(&is_due)].concat();
    let is_watched = !context.global.json && std::io::stderr().is_terminal();
    let bar = if is_watched { ProgressBar::new(queue.len() as u64) } else { ProgressBar::hidden() };
    let label =
        format!("{{wide_bar}} {{pos}} of {{len}} rows {}", if broadcast { "mined" } else { "signed" });
    bar.set_style(indicatif::ProgressStyle::with_template(&label).map_err(Error::internal)?);
    let (mut waiting, mut open, mut moved_at) = (&queue[..], Vec::new(), Instant::now());
    let mut limited = None;
    while !(waiting.is_empty() && open.is_empty()) && moved_at.elapsed() < RECEIPT {
        if is_told_to_stop.load(Ordering::Relaxed) {
            return Err(Error::new(Code::Cancelled, "the command was stopped"));
        }
        let room =
            (MAX_ROWS_AT_ONCE - open.len()).min(if broadcast { MAX_ROWS_AT_ONCE } else { SIGNED_AT_ONCE });
        let (next, rest) = waiting.split_at(room.min(waiting.len()));
        let keys = |places: &[usize]| places.iter().map(|index| plan.rows[*index].key.clone()).collect();
        match client.call::<Vec<RowPayment>>(Call::PayRows(PayRows {
            run_id: plan.run_id.clone(),
            broadcast,
            pay: keys(next),
            look: keys(&open),
        })) {
            Ok(payments) => {
                limited = None;
                (open, waiting) = ([next, &open].concat(), rest);
                open.iter()
                    .zip(payments)
                    .for_each(|(index, payment)| plan.rows[*index].payment = Some(payment));
                let finished = open.extract_if(.., |index| !is_open(&plan.rows[*index], broadcast)).count();
                bar.inc(finished as u64);
                if finished > 0 {
                    moved_at = Instant::now();
                    continue;
                }
            }
            Err(error) if error.code == Code::RateLimited => limited = Some(error),
            Err(error) => return Err(error),
        }
        std::thread::sleep(PAUSE.max(moved_at.elapsed() / 10));
    }
    bar.finish_and_clear();
    let stalled = || {
        let (done, seconds) = (if broadcast { "mined" } else { "signed" }, RECEIPT.as_secs());
        Error::new(Code::RpcUnavailable, format!("no row was {done} for {seconds} s, so no more are started"))
    };
    if waiting.is_empty() { Ok(()) } else { Err(limited.unwrap_or_else(stalled)) }
}
