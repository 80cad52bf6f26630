//! The flags of `admin wallet add` that name keys in a token or in KMS.

use std::path::{Path, PathBuf};

use agentpay_protocol::external::{AwsCredentials, KeyPlace, KmsKey, Pkcs11Key};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::{Error, Result};
use clap::Args;

use crate::context::{Context, SecretInput};
use crate::input;

const MAX_FILE_BYTES: u64 = 16 * 1024;

#[derive(Args)]
pub struct ExternalKeys {
    /// The PKCS#11 module of a token that holds the keys
    #[arg(long, value_name = "FILE", requires_all = ["pkcs11_token", "pkcs11_key"])]
    pkcs11_module: Option<PathBuf>,
    /// The token's label
    #[arg(long, value_name = "LABEL", requires = "pkcs11_module")]
    pkcs11_token: Option<String>,
    /// The label of a secp256k1 key for EVM, or of an ed25519 key for Solana. Repeat it for one of each
    #[arg(long, value_name = "LABEL", requires = "pkcs11_module")]
    pkcs11_key: Vec<String>,
    /// The token's PIN, which goes into the vault [default: a hidden prompt]
    #[arg(long, value_name = "FILE", requires = "pkcs11_module")]
    pin_file: Option<PathBuf>,
    /// The id, ARN or alias of a secp256k1 or ed25519 key in AWS KMS. Repeat it for one of each
    #[arg(long, value_name = "KEY_ID")]
    aws_kms: Vec<String>,
    /// The access key, which goes into the vault [default: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY]
    #[arg(long, value_name = "FILE", requires = "aws_kms")]
    aws_credentials_file: Option<PathBuf>,
    /// The key's region [default: that of its ARN, or AWS_REGION]
    #[arg(long, value_name = "REGION", requires = "aws_kms")]
    aws_region: Option<String>,
    /// A private or FIPS endpoint [default: AWS_ENDPOINT_URL_KMS, AWS_ENDPOINT_URL, or the region's]
    #[arg(long, value_name = "URL", requires = "aws_kms")]
    aws_endpoint_url: Option<String>,
}

/// The first of these that is set.
fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

/// Reads `name = value`, as AWS's own credentials file and a shell's `export` lines have it.
fn value_in(text: &str, name: &str) -> Result<Option<Secret>> {
    let mut found = None;
    for line in text.lines() {
        let Some((key, value)) = line.split_once('=') else { continue };
        let key = key.trim().trim_start_matches("export ").trim();
        if !key.eq_ignore_ascii_case(name) {
            continue;
        }
        if found.is_some() {
            return Err(Error::invalid("the credentials file has more than one profile")
                .hint("give a file with only the one that the wallet is to use"));
        }
        found = Some(Secret::new(value.trim().trim_matches(['"', '\''])));
    }
    Ok(found.filter(|value| !value.expose().is_empty()))
}

fn credentials(file: Option<&Path>) -> Result<AwsCredentials> {
    let text = file.map(|path| input::read_text(path, MAX_FILE_BYTES)).transpose()?;
    let read = |name: &str| match &text {
        Some(text) => value_in(text, name),
        None => Ok(variable(&[name]).map(|value| Secret::new(&value))),
    };
    let (Some(id), Some(secret_access_key)) = (read("AWS_ACCESS_KEY_ID")?, read("AWS_SECRET_ACCESS_KEY")?)
    else {
        return Err(Error::invalid("no AWS access key was given, and none is looked for elsewhere").hint(
            "give --aws-credentials-file FILE, with lines for aws_access_key_id and aws_secret_access_key",
        ));
    };
    let session_token = read("AWS_SESSION_TOKEN")?;
    Ok(AwsCredentials { access_key_id: id.expose().into(), secret_access_key, session_token })
}

impl ExternalKeys {
    pub fn is_empty(&self) -> bool {
        self.pkcs11_key.is_empty() && self.aws_kms.is_empty()
    }

    pub fn places(&self, context: &Context) -> Result<Vec<KeyPlace>> {
        let mut places = Vec::new();
        if let (Some(module), Some(token)) = (&self.pkcs11_module, &self.pkcs11_token) {
            let module = std::path::absolute(module).unwrap_or_else(|_| module.clone());
            let pin = self.pin(context)?;
            for label in &self.pkcs11_key {
                places.push(KeyPlace::Pkcs11(Pkcs11Key {
                    module: module.display().to_string(),
                    token: token.clone(),
                    label: label.clone(),
                    pin: pin.clone(),
                }));
            }
        }
        if !self.aws_kms.is_empty() {
            let credentials = credentials(self.aws_credentials_file.as_deref())?;
            let endpoint = self.aws_endpoint_url.clone();
            let endpoint = endpoint.or_else(|| variable(&["AWS_ENDPOINT_URL_KMS", "AWS_ENDPOINT_URL"]));
            for key_id in &self.aws_kms {
                places.push(KeyPlace::AwsKms(KmsKey {
                    key_id: key_id.clone(),
                    region: self.region_of(key_id)?,
                    endpoint: endpoint.clone(),
                    credentials: credentials.clone(),
                }));
            }
        }
        Ok(places)
    }

    fn pin(&self, context: &Context) -> Result<Secret> {
        let Some(path) = &self.pin_file else {
            let input =
                SecretInput { name: "token's PIN", flag: "--pin-file", on_stdin: false, is_new: false };
            return context.secret(input);
        };
        let text = input::read_text(path, MAX_FILE_BYTES)?;
        let pin = input::first_line(&text);
        // A token counts even an empty PIN as a wrong one.
        if pin.is_empty() {
            return Err(Error::invalid(format!("the first line of {} is empty", path.display()))
                .hint("put the token's PIN there"));
        }
        Ok(Secret::new(pin))
    }

    fn region_of(&self, key_id: &str) -> Result<String> {
        // An ARN is arn:PARTITION:kms:REGION:ACCOUNT:key/ID.
        let in_arn = key_id.strip_prefix("arn:").and_then(|rest| rest.split(':').nth(2));
        let named = self.aws_region.as_deref().or(in_arn).map(String::from);
        named.or_else(|| variable(&["AWS_REGION", "AWS_DEFAULT_REGION"])).ok_or_else(|| {
            Error::invalid("the key's region is not known").hint("give --aws-region, or the key's ARN")
        })
    }
}
