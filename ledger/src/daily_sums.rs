//! What confirmed payments add up to on each day, so that a report need not read them.
//! The sums follow every save, and can be made anew from the payments. No decision uses them.

use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Result};
use rusqlite::params;

use crate::charges::amount;
use crate::tx::storage;
use crate::{Payment, Tx, Way, day_of};

/// What a confirmed payment has spent, each amount under a heading that the ledger does not read.
pub type Headings = fn(&Payment) -> Result<Vec<(String, Amount)>>;

const PAGE: u32 = 1_000;

#[derive(Clone)]
pub struct DailySum {
    /// As [`day_of`] counts.
    pub day: i64,
    pub heading: String,
    pub amount: Amount,
    pub count: u64,
}

impl Tx<'_> {
    /// A page of the sums that come after this day and heading.
    pub fn daily_sums(&self, day: i64, heading: &str) -> Result<Vec<DailySum>> {
        if !self.sums_are_current()? {
            return Err(storage("its payments could not be added up when the daemon started")
                .hint("check the disk and restart the daemon; `agentpay history` shows whether a payment is unreadable"));
        }
        let query = "SELECT * FROM daily_sums WHERE (day, heading) > (?1, ?2) ORDER BY day, heading LIMIT ?3";
        let rows = self.rows(query, (day, heading, PAGE), |row| row.try_into())?;
        let sum = |(day, heading, bytes, count): (_, _, _, _)| {
            Ok(DailySum { day, heading, amount: amount(bytes)?, count })
        };
        rows.into_iter().map(sum).collect()
    }

    /// Called before a payment is saved, while it still tells what its stored status is.
    pub(crate) fn move_daily_sums(&self, payment: &Payment) -> Result<()> {
        let is_confirmed = |it: &&Payment| it.status == Status::Confirmed;
        let may_count = payment.revision > 0 && payment.announced.is_none_or(|it| it == Status::Confirmed);
        let stored = if may_count { self.find_payment(payment.id)? } else { None };
        let (before, after) = (stored.as_ref().filter(is_confirmed), Some(payment).filter(is_confirmed));
        let Some(headings) = self.headings else {
            let outdate = |_| self.execute("UPDATE summed SET is_current = FALSE", params![]).map(drop);
            return before.or(after).map_or(Ok(()), outdate);
        };
        let spent =
            |payment: Option<&Payment>| payment.map(headings).transpose().map(Option::unwrap_or_default);
        let (before, after, day) = (spent(before)?, spent(after)?, day_of(payment.created_at));
        if before != after {
            before.iter().try_for_each(|(heading, amount)| self.change_sum(day, heading, *amount, false))?;
            after.iter().try_for_each(|(heading, amount)| self.change_sum(day, heading, *amount, true))?;
        }
        Ok(())
    }

    /// After an upgrade, or after payments were saved with no headings at hand.
    pub(crate) fn renew_daily_sums(&self) -> Result<()> {
        let is_current = self.sums_are_current()?;
        let Some(headings) = self.headings.filter(|_| !is_current) else { return Ok(()) };
        self.execute("DELETE FROM daily_sums", params![])?;
        let mut page = self.page(Way::OldestFirst, 0, None, PAGE)?;
        while let Some((last, _)) = page.last() {
            for (_, stored) in &page {
                let payment = stored.read()?;
                let spent =
                    if payment.status == Status::Confirmed { headings(&payment)? } else { Vec::new() };
                for (heading, amount) in spent {
                    self.change_sum(day_of(payment.created_at), &heading, amount, true)?;
                }
            }
            page = self.page(Way::OldestFirst, *last, None, PAGE)?;
        }
        self.execute("UPDATE summed SET is_current = TRUE", params![]).map(drop)
    }

    fn sums_are_current(&self) -> Result<bool> {
        Ok(self.row("SELECT is_current FROM summed", [], |row| row.get(0))? == Some(true))
    }

    fn change_sum(&self, day: i64, heading: &str, by: Amount, adds: bool) -> Result<()> {
        let query = "SELECT amount, count FROM daily_sums WHERE day = ?1 AND heading = ?2";
        let (bytes, count): (_, u64) =
            self.row(query, (day, heading), |row| row.try_into())?.unwrap_or_default();
        let (sum, count) = match adds {
            true => (amount(bytes)?.plus(by), count + 1),
            false => (amount(bytes)?.left_after(by), count.saturating_sub(1)),
        };
        let changed = match count {
            0 => {
                self.execute("DELETE FROM daily_sums WHERE day = ?1 AND heading = ?2", params![day, heading])
            }
            _ => self.execute(
                "INSERT OR REPLACE INTO daily_sums VALUES (?1, ?2, ?3, ?4)",
                params![day, heading, sum.to_bytes(), count],
            ),
        };
        changed.map(drop)
    }
}
