//! The child process: it loads a module, logs in, and signs with one key.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use agentpay_protocol::external::Pkcs11Key;
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Function, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::eddsa::{EddsaParams, EddsaSignatureScheme};
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use serde::Serialize;

use super::messages::{Answer, Bytes, Failure, FoundKey};
use crate::public_key::Curve;

/// The values of `CKA_EC_PARAMS`. A token may give ed25519 by its object identifier or by its name.
const SECP256K1: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x0a";
const ED25519: [&[u8]; 2] = [b"\x06\x03\x2b\x65\x70", b"\x13\x0cedwards25519"];

struct OpenKey {
    session: Session,
    private: ObjectHandle,
    curve: Curve,
}

/// Serves the daemon on standard input, which is a socket, until that closes.
pub fn serve() -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut lines = BufReader::new(&socket).lines();
    reply(&socket, &Ok(()))?;
    let Some(line) = lines.next() else { return Ok(()) };
    let (key, found) = match open(&serde_json::from_str(&line?)?) {
        Ok(opened) => opened,
        Err(failure) => return reply::<()>(&socket, &Err(failure)),
    };
    reply(&socket, &Ok(found))?;
    for line in lines {
        let Bytes(message) = serde_json::from_str(&line?)?;
        reply(&socket, &key.sign(&message))?;
    }
    Ok(())
}

fn reply<T: Serialize>(mut socket: &UnixStream, answer: &Answer<T>) -> io::Result<()> {
    let mut line = serde_json::to_vec(answer)?;
    line.push(b'\n');
    socket.write_all(&line)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let Error::Pkcs11(code, function) = error else {
            return Self::Unavailable(format!("its module cannot be used: {error}"));
        };
        if matches!(function, Function::Initialize) {
            let advice = "the daemon's user must be able to reach the module's own settings and devices";
            return Self::Unavailable(format!("its module does not start ({code:?}): {advice}"));
        }
        let cause = format!("the token answered {code:?} to {function:?}");
        match code {
            RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange => Self::WrongPin,
            RvError::PinExpired
            | RvError::PinLocked
            | RvError::ActionProhibited
            | RvError::FunctionCanceled
            | RvError::FunctionRejected
            | RvError::KeyFunctionNotPermitted
            | RvError::KeyTypeInconsistent
            | RvError::MechanismInvalid
            | RvError::DataLenRange => Self::Refused(cause),
            _ => Self::Unavailable(cause),
        }
    }
}

fn open(key: &Pkcs11Key) -> Answer<(OpenKey, FoundKey)> {
    let module = Pkcs11::new(&key.module)?;
    module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
    let slot = slot_of(&module, &key.token)?;
    if module.get_token_info(slot)?.user_pin_final_try() {
        let cause = "one more wrong PIN would lock the token, so log in to it once with its own tool";
        return Err(Failure::Refused(cause.into()));
    }
    let session = module.open_ro_session(slot)?;
    match session.login(UserType::User, Some(&AuthPin::from(key.pin.expose()))) {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {}
        Err(error) => return Err(error.into()),
    }

    let label = Attribute::Label(key.label.as_bytes().to_vec());
    let Some(private) = only_key(&session, ObjectClass::PRIVATE_KEY, label.clone())? else {
        return Err(Failure::Unavailable("the token has no private key with that label".into()));
    };
    let (curve, point) = curve_and_point(&session, public_key_of(&session, private, label)?)?;
    let guards = session.get_attributes(private, &[AttributeType::Extractable])?;
    let can_be_copied = guards.iter().any(|guard| matches!(guard, Attribute::Extractable(true)));
    Ok((OpenKey { session, private, curve }, FoundKey { point, can_be_copied }))
}

/// A token's slot changes when it is plugged in again, so it is found by its label.
fn slot_of(module: &Pkcs11, label: &str) -> Answer<Slot> {
    let mut slots = module.get_slots_with_token()?;
    slots.retain(|slot| module.get_token_info(*slot).is_ok_and(|token| token.label() == label));
    match slots[..] {
        [slot] => Ok(slot),
        [] => Err(Failure::Unavailable("the token is not present".into())),
        _ => Err(Failure::Unavailable("several tokens have its label".into())),
    }
}

fn only_key(session: &Session, class: ObjectClass, mark: Attribute) -> Answer<Option<ObjectHandle>> {
    match session.find_objects(&[Attribute::Class(class), mark])?[..] {
        [] => Ok(None),
        [key] => Ok(Some(key)),
        _ => Err(Failure::Refused("several keys of the token have its label".into())),
    }
}

/// Some tokens label the two halves of a pair differently, and give them one id.
fn public_key_of(session: &Session, private: ObjectHandle, label: Attribute) -> Answer<ObjectHandle> {
    let mut public = only_key(session, ObjectClass::PUBLIC_KEY, label)?;
    if public.is_none()
        && let Some(id) = session.get_attributes(private, &[AttributeType::Id])?.pop()
    {
        public = only_key(session, ObjectClass::PUBLIC_KEY, id)?;
    }
    public.ok_or_else(|| Failure::Refused("the token lacks its public key".into()))
}

fn curve_and_point(session: &Session, public: ObjectHandle) -> Answer<(Curve, Vec<u8>)> {
    let other_kind = || Failure::Refused("it is neither a secp256k1 key nor an ed25519 key".into());
    let attributes = session.get_attributes(public, &[AttributeType::EcParams, AttributeType::EcPoint])?;
    let [Attribute::EcParams(parameters), Attribute::EcPoint(encoded)] = &attributes[..] else {
        return Err(other_kind());
    };
    let curve = match parameters.as_slice() {
        SECP256K1 => Curve::Secp256k1,
        other if ED25519.contains(&other) => Curve::Ed25519,
        _ => return Err(other_kind()),
    };
    // Most tokens wrap the point in a DER octet string, which adds two bytes.
    let point = match (curve, encoded.len()) {
        (Curve::Secp256k1, 33 | 65) | (Curve::Ed25519, 32) => &encoded[..],
        (Curve::Secp256k1, 35 | 67) | (Curve::Ed25519, 34) => &encoded[2..],
        _ => return Err(other_kind()),
    };
    Ok((curve, point.to_vec()))
}

impl OpenKey {
    fn sign(&self, message: &[u8]) -> Answer<Bytes> {
        let mechanism = match self.curve {
            Curve::Secp256k1 => Mechanism::Ecdsa,
            Curve::Ed25519 => Mechanism::Eddsa(EddsaParams::new(EddsaSignatureScheme::Pure)),
        };
        Ok(Bytes(self.session.sign(&mechanism, self.private, message)?))
    }
}
