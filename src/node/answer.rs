//! Answers one request from a client that has proved the secret.

use std::ops::Bound;
use std::sync::LazyLock;

use hyper::body::Bytes;
use serde::Serialize;
use twox_hash::XxHash3_64;

use super::paths::check_inside;
use super::served::Served;
use super::sessions::ConnectionId;
use super::{changes, listing};
use crate::archive::Footer;
use crate::device::node::Scope;
use crate::device::node::wire::{Call, Fault, MAX_BODY_BYTES, Operation, State};
use crate::device::{Device, Space};
use crate::format::NEWEST_VERSION;

/// This host's boot id, which is mixed into volume numbers: hosts number their volumes alike, and may be
/// clones.
static BOOT: LazyLock<Vec<u8>> = LazyLock::new(crate::device::boot_id);

fn json(answer: impl Serialize) -> Bytes {
    serde_json::to_vec(&answer).expect("answers hold only text and numbers").into()
}

pub fn answer(served: &Served, connection: ConnectionId, call: Call, body: &[u8]) -> Result<Bytes, Fault> {
    let _turn = served.take_turn()?;
    let session_id = call.session.ok_or_else(|| Fault::refused("that needs a session"));
    let session = call.session.map(|id| served.sessions.find(id)).transpose();
    let device = || match session.clone()? {
        Some(session) => Ok::<_, Fault>(session.device.clone()),
        None => Ok(served.device()?),
    };
    let at = |path: &str| check_inside(&served.location, path).and_then(|()| device());
    Ok(match call.operation {
        Operation::Open { holder, scope } => json(served.open(holder, scope, call.epoch, connection)?),
        Operation::Renew => {
            served.sessions.find(session_id?)?.renew(connection, call.epoch);
            json(())
        }
        Operation::LetGo => {
            served.let_go(&*served.sessions.find(session_id?)?.device);
            json(())
        }
        Operation::State => json(state_of(&*device()?)?),
        Operation::Read { path, position, length, is_uncached } => {
            if length > MAX_BODY_BYTES || position > 1 << 40 {
                return Err(Fault::refused("a read is at most 4 MiB, from the first TiB"));
            }
            let (bytes, start) = match is_uncached {
                true => at(&path)?.read_uncached(&path, position, length)?,
                false => (at(&path)?.read(&path, position, length)?, 0),
            };
            Bytes::from(bytes).slice(start..)
        }
        Operation::Size { path } => json(at(&path)?.size(&path)?),
        Operation::List { path, after } => json(listing::names(&*at(&path)?, &path, after.as_deref())?),
        Operation::ListBelow { path, after } => {
            let scope = session.clone()?.map_or(Scope::Device, |session| session.scope);
            check_inside(&served.location, &format!("{path}/0"))?;
            json(listing::names_below(&*device()?, scope, &path, after)?)
        }
        Operation::Digests { after } => {
            let rest = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
            json(listing::page_of(served.summary()?.digests.range(rest)))
        }
        Operation::Verify { path } => {
            json(at(&path)?.verify(&path, &Footer::decode(body).map_err(Fault::refused)?)?)
        }
        Operation::Change { number, change } => {
            json(served.behind_fence(session_id?, call.epoch, |session| {
                session.once(number, || changes::apply(served, session, number, &change, body))
            })?)
        }
    })
}

fn state_of(device: &dyn Device) -> Result<State, Fault> {
    device.check_location()?;
    let space = device.space()?;
    let volume = XxHash3_64::oneshot_with_seed(space.volume, &BOOT);
    Ok(State {
        changes: device.changes(),
        space: Space { volume, ..space },
        reserve: device.reserve(),
        format: Some(NEWEST_VERSION),
    })
}
