//! Usage. Each meter keeps what is held and a running total over time, so reading a window takes
//! three look-ups however long the history is.

use std::collections::BTreeMap;

use agentpay_policy::{Footprint, Leg, Measure, Meter, MeterId, Payer, Standing, Unreadable, Usage};
use agentpay_protocol::error::variant_name;
use agentpay_protocol::{Amount, Error, Period, Result};
use jiff::Timestamp;
use rusqlite::params;
use serde::{Deserialize, Serialize};

use crate::Tx;
use crate::meter_cache::{READ_AHEAD, Stretch};
use crate::packing::Stored;
use crate::tx::{storage, to_json};

/// A charge that has not settled. It counts in every window until it does.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hold {
    charge: i64,
    pub measure: Measure,
    pub amount: Amount,
}

/// A missing row counts as zero.
pub(crate) fn decode_amount(bytes: Option<Vec<u8>>) -> Result<Amount> {
    Amount::from_bytes(&bytes.unwrap_or_default()).ok_or_else(|| storage("an amount is out of range"))
}

impl Tx<'_> {
    pub fn hold(&self, measure: Measure, footprint: &Footprint, amount: Amount) -> Result<Hold> {
        let charge = self.insert_charge(measure, footprint, amount, None)?;
        for (meter, amount) in self.config.rules.meters(measure, footprint).counting(amount) {
            self.change_held(meter, Amount::ZERO, amount)?;
        }
        Ok(Hold { charge, measure, amount })
    }

    /// Counts `spent` from now on and leaves `still_held` on hold. Anything else is given back.
    pub fn resolve_hold(&self, hold: &mut Hold, spent: Amount, still_held: Amount) -> Result<()> {
        let footprint: Footprint = self
            .document("SELECT footprint FROM charges WHERE id = ?1 AND settled_at IS NULL", [hold.charge])?
            .ok_or_else(|| Error::internal("a hold was resolved twice"))?;
        let meters = self.config.rules.meters(hold.measure, &footprint);
        for ((meter, before), (_, after)) in meters.counting(hold.amount).zip(meters.counting(still_held)) {
            self.change_held(meter, before, after)?;
        }
        self.execute(
            "UPDATE charges SET amount = ?2 WHERE id = ?1",
            params![hold.charge, still_held.to_bytes()],
        )?;
        hold.amount = still_held;
        self.charge(hold.measure, &footprint, spent)
    }

    /// Ends a hold: `spent` counts from now on, and the rest is given back.
    pub fn settle(&self, mut hold: Hold, spent: Amount) -> Result<()> {
        self.resolve_hold(&mut hold, spent, Amount::ZERO)?;
        self.execute("DELETE FROM charges WHERE id = ?1", params![hold.charge])?;
        Ok(())
    }

    /// Counts something that has already settled.
    pub fn charge(&self, measure: Measure, footprint: &Footprint, spent: Amount) -> Result<()> {
        if spent.is_zero() {
            return Ok(());
        }
        let now = self.now.as_millisecond();
        self.insert_charge(measure, footprint, spent, Some(now))?;
        for (meter, spent) in self.config.rules.meters(measure, footprint).counting(spent) {
            self.add_to_total(meter, now, spent)?;
        }
        Ok(())
    }

    /// After a system clock that ran ahead was put right: what settled "in the future" counts from now.
    pub fn reset_clock(&mut self) -> Result<()> {
        self.now = Timestamp::from_millisecond(self.wall.as_millisecond()).map_err(storage)?;
        self.committed.clock_set_to = Some(self.now);
        self.execute(
            "UPDATE charges SET settled_at = ?1 WHERE settled_at > ?1",
            params![self.now.as_millisecond()],
        )?;
        self.rebuild_meters()
    }

    /// Records what settled at an earlier time. It counts once [`Self::rebuild_meters`] has run.
    pub fn charge_in_the_past(
        &self,
        measure: Measure,
        footprint: &Footprint,
        spent: Amount,
        at: Timestamp,
    ) -> Result<()> {
        self.insert_charge(measure, footprint, spent, Some(at.min(self.now).as_millisecond()))?;
        Ok(())
    }

    pub fn rebuild_meters(&self) -> Result<()> {
        for table in ["meters", "held", "totals"] {
            self.execute(&format!("DELETE FROM {table}"), params![])?;
        }
        self.sync_meters(None)
    }

    /// Drops the meters that no rule uses, and starts new ones from the charges on record.
    pub(crate) fn sync_meters(&self, newborn: Option<&str>) -> Result<()> {
        self.cache.borrow_mut().clear();
        self.cache.borrow_mut().written = true;
        let mut wanted = self.config.rules.horizons();
        for id in self.rows("SELECT id FROM meters", [], |row| row.get(0).map(MeterId))? {
            if wanted.remove(&id).is_none() {
                self.execute("DELETE FROM meters WHERE id = ?1", params![id.0])?;
                self.execute("DELETE FROM held WHERE meter = ?1", params![id.0])?;
                self.execute("DELETE FROM totals WHERE meter = ?1", params![id.0])?;
            }
        }
        for id in wanted.keys() {
            self.execute("INSERT INTO meters VALUES (?1)", params![id.0])?;
        }
        for rule in self.config.rules.iter() {
            if Some(rule.entry.id.as_str()) != newborn {
                continue;
            }
            for limit in &rule.limits {
                wanted.remove(&limit.meter);
            }
        }
        if wanted.is_empty() { Ok(()) } else { self.backfill(&wanted) }
    }

    /// The earliest time that any of these meters looks back to.
    fn earliest_start(&self, horizons: &BTreeMap<MeterId, Option<Period>>) -> i64 {
        let mut earliest = self.now;
        for horizon in horizons.values() {
            let Some(period) = horizon else { return 0 };
            let Ok(start) = self.now.checked_sub(period.duration()) else { return 0 };
            earliest = earliest.min(start);
        }
        earliest.as_millisecond()
    }

    fn backfill(&self, new_meters: &BTreeMap<MeterId, Option<Period>>) -> Result<()> {
        let query = "SELECT measure, footprint, amount, settled_at FROM charges WHERE settled_at IS NULL
                     UNION ALL
                     SELECT measure, footprint, amount, settled_at FROM charges WHERE settled_at >= ?1
                     ORDER BY settled_at";
        let mut statement = self.connection.prepare(query).map_err(storage)?;
        let mut rows = statement.query([self.earliest_start(new_meters)]).map_err(storage)?;
        while let Some(row) = rows.next().map_err(storage)? {
            let (measure, footprint, amount, settled_at): (String, Stored, Vec<u8>, Option<i64>) =
                row.try_into().map_err(storage)?;
            let measure: Measure = serde_json::from_value(measure.into()).map_err(storage)?;
            let amount = decode_amount(Some(amount))?;
            for (meter, amount) in self.config.rules.meters(measure, &footprint.read()?).counting(amount) {
                if !new_meters.contains_key(&meter.id) {
                    continue;
                }
                match settled_at {
                    Some(at) => self.add_to_total(meter, at, amount)?,
                    None => self.change_held(meter, Amount::ZERO, amount)?,
                }
            }
        }
        Ok(())
    }

    fn insert_charge(
        &self,
        measure: Measure,
        footprint: &Footprint,
        amount: Amount,
        settled_at: Option<i64>,
    ) -> Result<i64> {
        let text = to_json(footprint)?;
        let footprint = if settled_at.is_some() { Stored::packed(&text)? } else { Stored::Text(text) };
        let row = params![variant_name(&measure), footprint, amount.to_bytes(), settled_at];
        self.execute("INSERT INTO charges VALUES (NULL, ?1, ?2, ?3, ?4)", row)?;
        Ok(self.connection.last_insert_rowid())
    }

    fn held_by(&self, meter: &Meter) -> Result<Amount> {
        if let Some(held) = self.cache.borrow_mut().of(meter).held {
            return Ok(held);
        }
        let query = "SELECT amount FROM held WHERE meter = ?1 AND member = ?2";
        let held = decode_amount(self.row(query, (meter.id.0, &meter.member), |row| row.get(0))?)?;
        self.cache.borrow_mut().of(meter).held = Some(held);
        Ok(held)
    }

    fn change_held(&self, meter: &Meter, from: Amount, to: Amount) -> Result<()> {
        let Some(others) = self.held_by(meter)?.checked_sub(from) else {
            return Err(Error::internal("a meter holds too little"));
        };
        let held = others.plus(to);
        self.cache.borrow_mut().changing(meter).held = Some(held);
        let row = params![meter.id.0, &meter.member, held.to_bytes()];
        self.execute("INSERT OR REPLACE INTO held VALUES (?1, ?2, ?3)", row)?;
        Ok(())
    }

    fn total_before(&self, meter: &Meter, at: i64) -> Result<Amount> {
        let query =
            "SELECT total FROM totals WHERE meter = ?1 AND member = ?2 AND at < ?3 ORDER BY at DESC LIMIT 1";
        decode_amount(self.row(query, (meter.id.0, &meter.member, at), |row| row.get(0))?)
    }

    fn total(&self, meter: &Meter) -> Result<Amount> {
        if let Some(total) = self.cache.borrow_mut().of(meter).total {
            return Ok(total);
        }
        let total = self.total_before(meter, i64::MAX)?;
        self.cache.borrow_mut().of(meter).total = Some(total);
        Ok(total)
    }

    fn total_before_window(&self, meter: &Meter, from: i64) -> Result<Amount> {
        if let Some(total) = self.cache.borrow_mut().of(meter).total_before(from) {
            return Ok(total);
        }
        let query =
            "SELECT at, total FROM totals WHERE meter = ?1 AND member = ?2 AND at >= ?3 ORDER BY at LIMIT ?4";
        let params = (meter.id.0, &meter.member, from, READ_AHEAD);
        let mut points = Vec::new();
        for (at, total) in self.rows(query, params, |row| row.try_into())? {
            points.push((at, decode_amount(total)?));
        }
        let total_before = self.total_before(meter, from)?;
        self.cache.borrow_mut().of(meter).remember(Stretch { from, total_before, points });
        Ok(total_before)
    }

    fn add_to_total(&self, meter: &Meter, at: i64, spent: Amount) -> Result<()> {
        let total = self.total(meter)?.plus(spent);
        self.cache.borrow_mut().changing(meter).settled(at, total);
        let row = params![meter.id.0, &meter.member, at, total.to_bytes()];
        self.execute("INSERT OR REPLACE INTO totals VALUES (?1, ?2, ?3, ?4)", row)?;
        Ok(())
    }

    /// Totals only grow, so the first time at which one is reached can be found by halving.
    fn time_of_total(&self, meter: &Meter, since: i64, more: Amount) -> Result<Option<Timestamp>> {
        let wanted = self.total_before(meter, since)?.plus(more);
        let mut early = since;
        let mut late = self.now.as_millisecond() + 1;
        if self.total_before(meter, late)? < wanted {
            return Ok(None);
        }
        while late - early > 1 {
            let middle = early.midpoint(late);
            if self.total_before(meter, middle)? < wanted {
                early = middle;
            } else {
                late = middle;
            }
        }
        Ok(Timestamp::from_millisecond(early).ok())
    }
}

fn readable<T>(result: Result<T>) -> Result<T, Unreadable> {
    result.map_err(|error| Unreadable(error.message))
}

impl Usage for Tx<'_> {
    fn held(&self, meter: &Meter) -> Result<Amount, Unreadable> {
        readable(self.held_by(meter))
    }

    fn settled(&self, meter: &Meter, since: Timestamp) -> Result<Amount, Unreadable> {
        let total = readable(self.total(meter))?;
        if total.is_zero() {
            return Ok(total);
        }
        let before = readable(self.total_before_window(meter, since.as_millisecond()))?;
        Ok(total.left_after(before))
    }

    fn reached(
        &self,
        meter: &Meter,
        since: Timestamp,
        amount: Amount,
    ) -> Result<Option<Timestamp>, Unreadable> {
        readable(self.time_of_total(meter, since.as_millisecond(), amount))
    }

    fn standing(&self, payer: &Payer, leg: &Leg) -> Result<Standing, Unreadable> {
        readable(self.standing_of(payer, leg))
    }
}
