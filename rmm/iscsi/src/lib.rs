//! An iSCSI target for the SCSI core (RFC 7143; section 10.9.3.3).
//!
//! Error recovery level 0, with one connection per session. Each connection is one task. It answers
//! cached reads itself and hands whatever may wait for a disk to another thread, so a slow medium
//! holds up neither pings nor other sessions.

mod brief_wait;
mod busy_poll;
mod chap;
mod compat;
mod connection;
mod data_out;
mod input;
mod keys;
mod login;
mod output;
mod registry;
mod tasks;
mod text;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rmm_device::Identity;
use rmm_net::{Admission, Listener, Stream};
use rmm_scsi::Target;
use rmm_wire::chap::Credentials as Chap;

pub use compat::*;
use connection::Connection;
use input::Input;
use login::{Login, Session, Step};
use registry::{Registration, Registry};

const LOGIN_TIMEOUT: Duration = Duration::from_secs(15);
/// The tag of our only portal group.
const PORTAL_GROUP: u16 = 1;

/// The target's iSCSI name (10.9.3.3.1.c). Characters that an iSCSI name cannot hold become periods.
pub fn target_name(identity: &Identity) -> String {
    let unit = format!("{}-{}", identity.product, identity.serial);
    format!("iqn.2017-10.org.tsc:RMM:CH10.{}", unit.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "."))
}

/// The state that all connections share.
struct Portal {
    name: String,
    target: Arc<Target>,
    sessions: Arc<Registry>,
    chap: Option<Chap>,
}

/// Serves iSCSI connections for ever. With `chap`, every login must authenticate with those credentials, even for
/// discovery.
pub async fn serve(listener: Listener, admission: Admission, target: Arc<Target>, chap: Option<Chap>) {
    let name = target_name(target.device().identity());
    let portal = Arc::new(Portal { name, target, sessions: Arc::default(), chap });
    listener.serve("iscsi", admission, b"", |stream| serve_connection(stream, portal.clone())).await;
}

async fn serve_connection(stream: Stream, portal: Arc<Portal>) -> io::Result<()> {
    let mut input = Input::new();
    let logged_in = tokio::time::timeout(LOGIN_TIMEOUT, log_in(&stream, &mut input, &portal)).await;
    let Some((session, registration)) = logged_in.map_err(|_| io::Error::other("the login timed out"))?? else {
        return Ok(());
    };
    Connection::new(&stream, &portal, &session).run(input, &registration).await
}

/// Runs the login phase. Returns `None` if the host hung up.
async fn log_in(stream: &Stream, input: &mut Input, portal: &Portal) -> io::Result<Option<(Session, Registration)>> {
    let mut login = Login::new(&portal.name, portal.chap.as_ref(), stream.host(), portal.target.device());
    loop {
        let step = match input.next() {
            Ok(Some(pdu)) => {
                stream.host().uses(rmm_journal::Part::Iscsi);
                login.step(&pdu)
            }
            Ok(None) => {
                if !input.fill(stream).await? {
                    return Ok(None);
                }
                continue;
            }
            Err(error) => Err(login.malformed(&error)),
        };
        stream.begin_reply();
        let refusal = match step {
            Ok(Step::Reply(reply)) => {
                stream.send(&reply).await?;
                continue;
            }
            Ok(Step::Complete(session)) => match portal.sessions.register(&session).await {
                Ok(registration) => {
                    stream.host().set_name(&session.initiator);
                    stream.host().did(if session.is_discovery { "discovery login" } else { "login" }, "ok");
                    stream.send(&login.accept(registration.handle)).await?;
                    return Ok(Some((session, registration)));
                }
                Err(refusal) => refusal,
            },
            Err(refusal) => refusal,
        };
        stream.host().did("login", format_args!("refused: {refusal}"));
        if let Some(rule) = refusal.rule() {
            stream.host().deviates(rule, &refusal);
        }
        stream.send(&login.refuse(&refusal)).await?;
        return Err(io::Error::other(format!("login refused: {refusal}")));
    }
}
