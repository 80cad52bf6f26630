//! Shell completions and man pages, made from the definitions of the commands.

use std::path::Path;

use agentpay_protocol::Result;
use agentpay_protocol::home::file_error;
use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use crate::args::Cli;
use crate::output::Output;

pub fn completions(shell: Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "agentpay", &mut script);
    let script = String::from_utf8_lossy(&script).replace('\t', "    ");
    Output::new(json!({ "script": script }), script)
}

pub fn man_pages(folder: &Path) -> Result<Output> {
    let written = std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(crate::help::with_examples(), folder));
    written.map_err(|error| file_error("write to", folder, &error))?;
    Ok(Output::new(
        json!({ "path": folder.display().to_string() }),
        format!("Read them with: man {}/agentpay.1", folder.display()),
    ))
}
