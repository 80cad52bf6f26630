//! One client: reads its requests, admits them, and writes the replies.

use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::approver::request_statement;
use agentpay_protocol::call::Call;
use agentpay_protocol::frame::{Auth, MAX_ADMIN_REQUEST_BYTES, MAX_REQUEST_BYTES, Reply, Request, too_large};
use agentpay_protocol::{Code, Error, Result};
use interprocess::local_socket::traits::StreamCommon;
use interprocess::os::unix::uds_local_socket::tokio::Stream;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::value::RawValue;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;
use uuid::Uuid;
use zeroize::Zeroizing;

use super::Server;
use super::limits::Busy;
use crate::principal::{authenticate_agent, authenticate_token, unauthorized};
use crate::{Caller, Principal, Ticket};

/// How long a client may take over its first request, and then over each later one.
const FIRST_REQUEST: Duration = Duration::from_secs(10);
const NEXT_REQUEST: Duration = Duration::from_secs(600);
const WRITE: Duration = Duration::from_secs(10);
/// The answer to a wrong password or token waits this long.
const SNUB: Duration = Duration::from_millis(300);

struct Peer(Stream);

impl Caller for Peer {
    /// Asks the kernel, so the answer is right even while a request of this peer is being served.
    fn is_connected(&self) -> bool {
        let mut watched = [PollFd::new(self.0.inner(), PollFlags::OUT)];
        poll(&mut watched, Some(&Timespec::default())).is_ok()
            && !watched[0].revents().intersects(PollFlags::HUP | PollFlags::ERR)
    }
}

struct Session {
    peer: Arc<Peer>,
    uid: u32,
    is_admin: bool,
    /// The family or the person that last spoke on it; empty until one has.
    owner: String,
}

pub async fn serve(server: Arc<Server>, stream: Stream) {
    let uid = stream.peer_creds().ok().and_then(|credentials| credentials.euid());
    let peer = Arc::new(Peer(stream));
    let Some(uid) = uid.filter(|uid| server.access.admits(*uid)) else {
        let refusal = unauthorized("the daemon does not admit this user")
            .hint("start it with --allow-agent-euid or --allow-admin-euid");
        send(&peer, None, Err(refusal)).await;
        return;
    };
    let mut session = Session { peer: Arc::clone(&peer), uid, is_admin: false, owner: String::new() };
    let (mut reader, mut stopping) = (BufReader::with_capacity(4_096, &peer.0), server.stopping.subscribe());
    let mut bodies = super::bodies::Bodies::default();
    loop {
        let idle = server.limits.idle(&session.owner);
        let limit = if session.is_admin { MAX_ADMIN_REQUEST_BYTES } else { MAX_REQUEST_BYTES };
        let waiting = async {
            let mut line = Zeroizing::new(Vec::with_capacity(2_048));
            let mut bounded = (&mut reader).take(limit as u64 + 1);
            let patience = if session.owner.is_empty() { FIRST_REQUEST } else { NEXT_REQUEST };
            timeout(patience, bounded.read_until(b'\n', &mut line))
                .await
                .ok()?
                .ok()
                .filter(|read| *read > 0)?;
            if line.pop_if(|byte| *byte == b'\n').is_none() && line.len() > limit {
                send(&peer, None, Err(too_large(limit))).await;
                // Reading on for a moment lets the sender finish its write, and then see the answer.
                let mut rest = (&mut reader).take(16 * 1024 * 1024);
                let _ =
                    timeout(Duration::from_secs(1), tokio::io::copy(&mut rest, &mut tokio::io::sink())).await;
                return None;
            }
            let request = Request::parse(&line, limit);
            let id = request.as_ref().ok().map(|request| request.id);
            match async { session.admit(&server, request?).await }.await {
                Ok(admitted) => Some(Some(admitted)),
                Err(error) => send(&peer, id, Err(error)).await.then_some(None),
            }
        };
        let admitted = tokio::select! {
            biased;
            _ = stopping.wait_for(|stopping| *stopping) => None,
            () = idle.evicted() => None,
            admitted = waiting => admitted,
        };
        drop(idle);
        let Some(admitted) = admitted else { return };
        if let Some((ticket, call, busy)) = admitted {
            let id = ticket.id;
            let result = server.dispatch(ticket, call, &busy, &mut bodies).await;
            if !send(&peer, Some(id), result).await {
                return;
            }
        }
        // A client that pipelines must not keep a worker to itself.
        tokio::task::yield_now().await;
    }
}

async fn send(peer: &Peer, id: Option<Uuid>, result: Result<Box<RawValue>>) -> bool {
    let Ok(line) = serde_json::to_vec(&Reply::new(id, result)) else { return false };
    let mut line = Zeroizing::new(line);
    line.push(b'\n');
    matches!(timeout(WRITE, (&peer.0).write_all(&line)).await, Ok(Ok(())))
}

impl Session {
    /// Who asks, and whether the request is fresh.
    async fn admit<'a>(&mut self, server: &'a Server, request: Request) -> Result<(Ticket, Call, Busy<'a>)> {
        let (config, now) = (server.engine.ledger.config(), server.engine.ledger.clock().now());
        let settings = &config.settings;
        let mut ticket = Ticket {
            id: request.id,
            expires_at: now,
            principal: Principal::Nobody,
            caller: self.peer.clone(),
        };
        ticket.expires_at = request.check_fresh(now)?;
        let identified = match &request.auth {
            Auth::Connection if self.is_admin => Ok(Principal::Admin),
            Auth::Connection => Ok(Principal::Nobody),
            Auth::Agent { key_id, token } => authenticate_agent(settings, *key_id, token, now),
            Auth::Token(token) => authenticate_token(settings, token, now),
            Auth::Password(_) | Auth::PasswordProof(_) if !server.access.admits_admin(self.uid) => {
                Err(unauthorized("this user may not act as admin")
                    .hint("the daemon admits admins named with --allow-admin-euid"))
            }
            Auth::Password(password) => server.gate.check_password(password).map(|()| Principal::Admin),
            Auth::PasswordProof(proof) => server.gate.check_proof(proof).map(|()| Principal::Admin),
            Auth::Approver { signature } => {
                let statement = request_statement(request.id, request.issued_at, &request.call);
                let approver = settings
                    .approvers
                    .iter()
                    .find(|approver| approver.public_key.signed(&statement, signature));
                approver
                    .map(|it| Principal::Approver { name: it.name.clone(), role: it.role })
                    .ok_or_else(|| unauthorized("this key is not an approver's"))
            }
        };
        ticket.principal = match identified {
            Ok(principal) => principal,
            Err(error) => return Err(snub(server, &ticket, error).await),
        };
        self.is_admin |= ticket.principal == Principal::Admin;
        let family = match &ticket.principal {
            Principal::Agent(id) => settings.agent(*id).map(|agent| settings.payer(agent).root().to_owned()),
            Principal::Nobody if !matches!(request.call, Call::Status) => Some(String::new()),
            _ => None,
        };
        if ticket.principal != Principal::Nobody {
            self.owner = family.clone().unwrap_or_else(|| ticket.principal.actor(settings));
        }
        Ok((ticket, request.call, server.limits.begin(family)?))
    }
}

async fn snub(server: &Server, ticket: &Ticket, error: Error) -> Error {
    if error.code == Code::Unauthorized {
        if let Ok(_turn) = server.limits.begin(Some("strangers".into())) {
            server.engine.note_refusal(ticket, "authenticate", &error).await;
        }
        tokio::time::sleep(SNUB).await;
    }
    error
}
