//! Limits that add up over time.

use agentpay_protocol::{Amount, Period, Violation};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ToSpan};

use crate::{Measure, Meter, MeterId, Unreadable, Usage};

const DAY: u32 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Day,
    Week,
    Month,
}

#[derive(Clone, Debug)]
pub enum Window {
    Rolling(Period),
    Calendar(Unit, TimeZone),
    Lifetime,
}

impl Unit {
    pub fn rolling(self) -> Window {
        let days = match self {
            Self::Day => 1,
            Self::Week => 7,
            Self::Month => 30,
        };
        Window::Rolling(Period::from_seconds(days * DAY))
    }
}

impl Window {
    /// The first instant that counts now and, for a calendar window, the first of the next window.
    fn bounds(&self, now: Timestamp) -> Result<(Timestamp, Option<Timestamp>), jiff::Error> {
        match self {
            Self::Lifetime => Ok((Timestamp::UNIX_EPOCH, None)),
            Self::Rolling(period) => {
                Ok((now.checked_sub(period.duration() - SignedDuration::from_millis(1))?, None))
            }
            Self::Calendar(unit, zone) => {
                let today = zone.to_datetime(now).date();
                let (first, length) = match unit {
                    Unit::Day => (today, 1.day()),
                    Unit::Week => {
                        (today.checked_sub(today.weekday().to_monday_zero_offset().days())?, 1.week())
                    }
                    Unit::Month => (today.first_of_month(), 1.month()),
                };
                let start = |date: jiff::civil::Date| {
                    date.to_zoned_datetime(zone.clone())?.start_of_day().map(|day| day.timestamp())
                };
                Ok((start(first)?, Some(start(first.checked_add(length)?)?)))
            }
        }
    }

    /// How far back a meter must reach to serve this window; `None` for all time.
    pub fn horizon(&self) -> Option<Period> {
        let month = Period::from_seconds(33 * DAY);
        match self {
            Self::Lifetime => None,
            Self::Rolling(period) => Some(month.max(*period)),
            Self::Calendar(..) => Some(month),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Limit {
    /// The key that set it, such as `daily`.
    pub kind: &'static str,
    pub measure: Measure,
    pub most: Amount,
    pub in_dollars: bool,
    pub(crate) window: Window,
    pub meter: MeterId,
}

#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// All that counts now, `held` included.
    pub used: Amount,
    pub held: Amount,
    pub resets_at: Option<Timestamp>,
    since: Timestamp,
}

impl Limit {
    /// `daily`, `weekly`, `monthly`, `lifetime`, or the period of a count.
    pub fn window_name(&self) -> String {
        match (&self.window, self.measure) {
            (Window::Rolling(period), Measure::Count) => period.to_string(),
            (_, Measure::Gas) => "daily".into(),
            _ => self.kind.into(),
        }
    }

    pub(crate) fn is_in_window(&self, at: Timestamp, now: Timestamp) -> bool {
        self.window.bounds(now).is_ok_and(|(since, _)| since <= at)
    }

    pub fn read(&self, meter: &Meter, usage: &dyn Usage, now: Timestamp) -> Result<Reading, Unreadable> {
        let (since, resets_at) = self.window.bounds(now).map_err(|error| Unreadable(error.to_string()))?;
        let held = usage.held(meter)?;
        Ok(Reading { used: held.plus(usage.settled(meter, since)?), held, resets_at, since })
    }

    pub(crate) fn check(
        &self,
        rule: &str,
        meter: &Meter,
        requested: Amount,
        usage: &dyn Usage,
        now: Timestamp,
    ) -> Result<Option<Violation>, Unreadable> {
        let reading = self.read(meter, usage, now)?;
        let excess = reading.used.plus(requested).left_after(self.most);
        if excess.is_zero() {
            return Ok(None);
        }
        // Waiting frees only what has settled.
        let retry_at = match &self.window {
            _ if reading.held.plus(requested) > self.most => None,
            Window::Lifetime => None,
            Window::Calendar(..) => reading.resets_at,
            Window::Rolling(period) => usage
                .reached(meter, reading.since, excess)?
                .and_then(|at| at.checked_add(period.duration()).ok()),
        };
        let (most, used, window) = (self.most, reading.used, self.window_name());
        let message = match self.measure {
            Measure::Amount if self.in_dollars => {
                format!("{requested} USD more would pass the {window} limit of {most} USD ({used} used)")
            }
            Measure::Amount => {
                format!("{requested} more would pass the {window} limit of {most} ({used} used)")
            }
            Measure::Gas => {
                format!("a fee of up to {requested} would pass the daily fee budget of {most} ({used} used)")
            }
            Measure::Count => format!("at most {most} payments are allowed per {window} ({used} made)"),
        };
        let violation = Violation::new(rule, self.kind, message).over(most, requested);
        Ok(Some(Violation { used: Some(used.to_string()), retry_at, ..violation }))
    }
}
