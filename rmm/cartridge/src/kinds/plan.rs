//! Serves the generated flights of a flight plan as a volume in an overlay. They take no space.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rmm_jobs::Silent;
use rmm_jobs::file_kind::has_extension;
use rmm_volume::{TimeType, Times};

use super::overlay::{self, Entry};
use crate::flight_plan::{FlightPlan, PlannedVolume};
use crate::{AttachedMedia, MediaRequest};

/// Whether `path`, given as the only media, is a flight plan.
pub(super) fn is_plan(path: &Path, state: Option<&Path>) -> bool {
    has_extension(path, ["toml"]) && !path.is_dir() && !super::files::is_image(path, state)
}

pub(super) fn open(path: &Path, request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let check_readable = |path: &Path| {
        request.purpose.user().check_readable(path).with_context(|| format!("cannot read {}", path.display()))
    };
    check_readable(path)?;
    let PlannedVolume { name, flights, warnings } = FlightPlan::load(path, |source| {
        if let Some(path) = source.path() {
            check_readable(path)?;
        }
        source.load(&Silent)
    })
    .context("cannot serve the flight plan")?;
    let mut entries = Vec::new();
    for (name, flight) in &flights {
        let times = Times::new(TimeType::TimePacket, flight.start(), flight.end().time());
        entries.push(Entry { name, size: flight.len(), times });
    }
    let (mut overlay, extents) = overlay::with_volume(name, &entries, request)?;
    for ((_, flight), bytes) in flights.into_iter().zip(extents) {
        overlay.lay_computed(bytes, Arc::new(flight));
    }
    overlay::attach(overlay, overlay::limit_warnings(warnings), request)
}
