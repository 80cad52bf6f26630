//! What is kept for good is compressed: closed payments, settled charges, events and the audit trail.
//!
//! A column holds either JSON as text, or a blob: the text's length in four bytes, and a zlib stream.

use agentpay_protocol::{Error, Result};
use rusqlite::ToSql;
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef};
use serde::de::DeserializeOwned;
use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateError, InflateFlush, Status, compress_bound};

use crate::tx::{from_json, storage};

/// The keys and words that most documents have. Every blob refers to it, so it never changes.
const DICTIONARY: &[u8] = include_bytes!("packing.dictionary");
const LEVEL: i32 = 6;
const WINDOW_BITS: u8 = 14;

/// A JSON document as it lies in a column.
pub(crate) enum Stored {
    Text(String),
    Packed(Vec<u8>),
}

impl Stored {
    pub fn packed(text: &str) -> Result<Self> {
        let length = u32::try_from(text.len()).map_err(Error::internal)?;
        let mut deflate = Deflate::new(LEVEL, true, WINDOW_BITS);
        deflate.set_dictionary(DICTIONARY).map_err(|error| storage(error.as_str()))?;
        // With room for the dictionary's id, and for the shorter blocks of a small window.
        let mut stream = vec![0; 2 * compress_bound(text.len())];
        if deflate.compress(text.as_bytes(), &mut stream, DeflateFlush::Finish) != Ok(Status::StreamEnd) {
            return Err(storage("a document could not be compressed"));
        }
        stream.truncate(deflate.total_out() as usize);
        Ok(Self::Packed([&length.to_be_bytes()[..], &stream].concat()))
    }

    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        match self {
            Self::Text(text) => from_json(text),
            Self::Packed(blob) => from_json(&unpack(blob).ok_or_else(|| storage("a document is damaged"))?),
        }
    }
}

fn unpack(blob: &[u8]) -> Option<String> {
    let (length, stream) = blob.split_first_chunk()?;
    let mut text = vec![0; u32::from_be_bytes(*length) as usize];
    let mut inflate = Inflate::new(true, WINDOW_BITS);
    let header = inflate.decompress(stream, &mut text, InflateFlush::NoFlush);
    if !matches!(header, Err(InflateError::NeedDict { .. })) {
        return None;
    }
    inflate.set_dictionary(DICTIONARY).ok()?;
    let rest = stream.get(inflate.total_in() as usize..)?;
    if inflate.decompress(rest, &mut text, InflateFlush::Finish) != Ok(Status::StreamEnd) {
        return None;
    }
    String::from_utf8(text).ok()
}

impl FromSql for Stored {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        match value {
            ValueRef::Text(_) => Ok(Self::Text(value.as_str()?.into())),
            ValueRef::Blob(blob) => Ok(Self::Packed(blob.into())),
            _ => Err(FromSqlError::InvalidType),
        }
    }
}

impl ToSql for Stored {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        match self {
            Self::Text(text) => text.to_sql(),
            Self::Packed(blob) => blob.to_sql(),
        }
    }
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    #[test]
    fn the_dictionary_is_that_of_the_ledgers_which_exist() {
        let expected = "37f872f1ea30991ff0c5b697495eb087045b01414dab67e8c18d29e1b828dd48";
        assert_eq!(const_hex::encode(Sha256::digest(DICTIONARY)), expected);
    }

    #[test]
    fn any_text_comes_back_and_a_blob_that_is_cut_short_is_refused() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in [0, 1, 100, 5_000, 200_000] {
            let text: String = (0..length).map(|_| random.char(..)).collect();
            let stored = Stored::packed(&serde_json::to_string(&text).unwrap()).unwrap();
            assert_eq!(stored.read::<String>().unwrap(), text);

            let Stored::Packed(mut blob) = stored else { panic!("it is not packed") };
            blob.pop();
            assert!(Stored::Packed(blob).read::<String>().is_err());
        }
    }
}
