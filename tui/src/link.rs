//! All talk with the daemon. Each kind has a thread of its own, so a slow node never delays a freeze.

use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};
use std::time::Duration;

use agentpay_protocol::admin::{AdminCall, Listing};
use agentpay_protocol::call::{Call, HistoryFilter};
use agentpay_protocol::client::Client;
use agentpay_protocol::frame::Secret;
use agentpay_protocol::home::Home;
use agentpay_protocol::{Code, Result};
use serde_json::Value;

use crate::data::{Purpose, Topic, Update};

const PAYMENTS_SHOWN: u32 = 500;

struct Session {
    home: Home,
    password: Secret,
    updates: Sender<Update>,
}

/// Dropping it forgets the password, and ends the threads with their connections.
pub struct Link(Arc<Session>);

impl Link {
    pub fn open(home: &Home, password: Secret, updates: &Sender<Update>) -> Self {
        let session = Arc::new(Session { home: home.clone(), password, updates: updates.clone() });
        let listing = |listing| Call::Admin(AdminCall::List(listing));
        let history = Call::History(Box::new(HistoryFilter {
            limit: Some(PAYMENTS_SHOWN),
            ..HistoryFilter::default()
        }));
        let quick =
            vec![(Topic::Status, Call::Status), (Topic::Approvals, Call::Approvals { pending_only: true })];
        let steady = vec![
            (Topic::Tokens, listing(Listing::Tokens)),
            (Topic::Networks, listing(Listing::Networks)),
            (Topic::Agents, listing(Listing::Agents)),
            (Topic::Alerts, listing(Listing::Alerts)),
            (Topic::Schedules, Call::Schedules),
            (Topic::Budgets, Call::Budget { agent: None }),
            (Topic::Payments, history),
        ];
        let slow = vec![(Topic::Balances, Call::Balance { network: None, token: None })];
        for (calls, milliseconds) in [(quick, 400), (steady, 1_500), (slow, 6_000)] {
            let session = Arc::downgrade(&session);
            std::thread::spawn(move || keep_asking(&session, &calls, Duration::from_millis(milliseconds)));
        }
        Self(session)
    }

    pub fn ask(&self, purpose: Purpose, call: Call) {
        let session = Arc::clone(&self.0);
        std::thread::spawn(move || {
            let answer =
                Client::admin(&session.home, &session.password).and_then(|mut client| client.call(call));
            session.updates.send(Update::Answer(purpose, answer)).is_ok()
        });
    }
}

pub fn try_password(home: &Home, password: Secret, updates: &Sender<Update>) {
    let (home, updates) = (home.clone(), updates.clone());
    std::thread::spawn(move || {
        updates.send(Update::Password(Client::admin(&home, &password).map(|_| password))).is_ok()
    });
}

/// Connects anew after any break, so the screens outlive a restart of the daemon.
fn keep_asking(session: &Weak<Session>, calls: &[(Topic, Call)], pause: Duration) {
    let mut client: Option<Client> = None;
    while let Some(session) = session.upgrade() {
        for (topic, call) in calls {
            let connected = client.take().map_or_else(|| Client::admin(&session.home, &session.password), Ok);
            let answer: Result<Value> =
                connected.and_then(|connected| client.insert(connected).call(call.clone()));
            client.take_if(|_| answer.as_ref().is_err_and(|error| error.code == Code::DaemonUnavailable));
            let _ = session.updates.send(Update::News(*topic, answer));
        }
        drop(session);
        std::thread::sleep(pause);
    }
}
