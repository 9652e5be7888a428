//! `rmm serve`: open the module, start its services, and run until a signal.

mod announce;
mod ports;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rmm_device::{Device, Error};
use rmm_media::Access;
use rmm_net::Admission;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::config::Config;
use crate::medium::Opened;
use crate::{cli, demo};
use announce::Ready;

const MAX_CONNECTIONS: usize = 256;
const MAX_LOGGED_FAULTS: usize = 20;

pub fn run(arguments: cli::Serve) -> anyhow::Result<()> {
    let config = Config::for_serving(arguments)?;
    // The usual soft limit of 1,024 descriptors is less than our connection limits allow.
    let limit = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(&config));
    runtime.shutdown_background();
    result
}

async fn serve(config: &Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (media, _demo_folder) = match &config.media {
        Some(media) => (media.clone(), None),
        None => {
            let folder = tempfile::Builder::new().prefix("rmm-demo-").tempdir()?;
            let image = folder.path().join("demo.img");
            demo::create(&image).context("cannot make the demo volume")?;
            (image, Some(folder))
        }
    };
    let access = if config.read_only { Access::ReadOnly } else { Access::ReadWrite };
    let device = Opened::open(&media, access, config.state.as_deref())?.device(config)?;
    log_volume(&device, &media);

    let address = config.bind.unwrap_or(Ipv4Addr::LOCALHOST.into());
    let telnet = ports::TELNET.listen(address, config.telnet.port)?;
    let ftp = ports::FTP.listen(address, config.ftp.port)?;
    let iscsi = ports::ISCSI.listen(address, config.iscsi.port)?;
    let ready = Ready {
        address,
        telnet: telnet.address().port(),
        ftp: ftp.address().port(),
        iscsi: iscsi.address().port(),
        iqn: rmm_iscsi::target_name(device.identity()),
    };

    if let Err(error) = device.resume_sanitize() {
        tracing::error!("the media stays closed, since its sanitize cannot go on: {error}");
    }

    let lifetimes = device.clone();
    let admission = Admission {
        max_connections: config.max_connections.map_or(MAX_CONNECTIONS, |limit| limit.get().into()),
        lifetime: Arc::new(move || lifetimes.connection_lifetime()),
    };
    let target = rmm_scsi::Target::new(device.clone(), config.scsi_settings());
    let mut services = tokio::task::JoinSet::new();
    services.spawn(rmm_telnet::serve(telnet, admission.clone(), device.clone(), config.telnet_settings()));
    services.spawn(rmm_ftp::serve(ftp, admission.clone(), device.clone(), config.ftp_settings()));
    services.spawn(rmm_iscsi::serve(iscsi, admission, target));

    ready.print(config);
    let _ready_file = config.ready_file.as_deref().map(|path| ready.write(path)).transpose()?;
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    services.shutdown().await;
    device.shut_down().context("the last writes may not have reached the media")
}

fn log_volume(device: &Arc<Device>, path: &Path) {
    let path = path.display();
    if let Some(bad) = device.sanitize_record().map(|record| record.table.len()).filter(|&bad| bad > 0) {
        tracing::info!("{path}: bad blocks mapped out: {bad}");
    }
    match device.volume() {
        Ok(Some(volume)) => {
            let catalog = &volume.catalog;
            tracing::info!(
                "{path}: volume \"{}\" with {}",
                catalog.name,
                crate::output::counted(catalog.files().len(), "file")
            );
            catalog.faults.iter().take(MAX_LOGGED_FAULTS).for_each(|fault| tracing::warn!("{fault}"));
            if !catalog.faults.is_empty() {
                tracing::warn!("the volume is served as it is; `rmm image check {path}` names every fault");
            }
        }
        Ok(None) => tracing::info!("{path} has no directory: it is served as a blank disk, and .ERASE formats it"),
        Err(Error::Refused(refusal)) => tracing::warn!("{path}: {refusal}"),
        Err(error) => tracing::warn!("{path}: cannot read the directory: {error}"),
    }
}
