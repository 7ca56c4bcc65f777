//! `testnet`: a committee in this process, with a store that goes when it stops.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;

use anyhow::{Context, Result, bail};
use futures::future::select_all;
use mrv_config::free_ports;

use super::arguments::TestnetOptions;
use super::{say, stop_requested};
use crate::config::load_settings;
use crate::testnet::local_configs;
use crate::{Config, Validator};

pub(super) async fn run(options: TestnetOptions) -> Result<()> {
    let stop = stop_requested()?;
    let settings = load_settings(options.parameters.as_deref(), options.preset)?;
    let folder = tempfile::Builder::new()
        .prefix("mrv-testnet-")
        .tempdir()
        .context("cannot make a folder for the stores")?;
    let (mut validators, mut table, mut apis) = (Vec::new(), String::new(), Vec::new());
    let configs = local_configs(options.nodes, options.workers, &settings, folder.path())?;
    if let Some((out, config)) = options.out.as_ref().zip(configs.first()) {
        write_files(out, config)?;
    }
    for (index, config) in (0..).zip(configs) {
        let is_free = |&port: &u16| {
            options.api_port != 0 && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        };
        let port = options
            .api_port
            .checked_add(index)
            .filter(is_free)
            .or_else(|| free_ports().next());
        let api = format!("127.0.0.1:{}", port.context("no port is free")?);
        let clients: Vec<_> = config
            .authority()
            .workers
            .values()
            .map(|worker| worker.transactions.to_string())
            .collect();
        table += &format!(
            "validator {index}  API http://{api}  transactions {}\n",
            clients.join(" ")
        );
        validators.push(Validator::start(config.with_api(&api)?).await?);
        apis.push(api);
    }
    say(&format!(
        "{table}\nTry:\n  curl -d hello 'http://{}/v1/transactions?wait=ordered'\n  \
         curl -s 'http://{}/v1/blocks?from=0&transactions=true' | grep aGVsbG8=\n\nCtrl-C stops the committee and deletes its stores.",
        apis[0],
        apis[apis.len() - 1],
    ));
    tokio::select! {
        () = stop => {}
        _ = select_all(validators.iter_mut().map(|validator| Box::pin(validator.failed()))) => {}
    }
    let endings = futures::future::join_all(validators.into_iter().map(Validator::shutdown)).await;
    Ok(endings.into_iter().collect::<Result<(), _>>()?)
}

/// A real committee's files must not be lost to a throwaway one's.
fn write_files(folder: &Path, config: &Config) -> Result<()> {
    let [committee, parameters] =
        ["committee.json", "parameters.json"].map(|name| folder.join(name));
    if let Some(taken) = [&committee, &parameters]
        .into_iter()
        .find(|path| path.exists())
    {
        bail!(
            "--out: {} exists already; delete it, or give another folder",
            taken.display()
        );
    }
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    config.committee.save(&committee)?;
    Ok(config.settings.save(&parameters)?)
}
