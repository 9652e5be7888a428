//! `rmm generate`.

use bytesize::ByteSize;
use rmm_generate::Flight;
use rmm_jobs::flight_model::ModelSource;
use rmm_recordings::FlightFile;
use serde_json::json;

use crate::cli::Generate;
use crate::output::{self, Terminal};
use crate::times::format_time;

pub fn run(arguments: Generate) -> anyhow::Result<()> {
    let Generate { out, like, tmats, duration, seed, start, defect, force, json } = arguments;
    let source = ModelSource::of(like, tmats)?;
    let file = FlightFile::create(&out, force, source.path())?;
    let model = source.load(&Terminal::new())?;
    let flight = model.flight(seed, start.unwrap_or(Flight::DEFAULT_START), duration.0, &defect)?;
    for warning in &model.warnings {
        output::warn(warning);
    }
    file.write(&flight, &Terminal::new())?;
    if json {
        return Ok(output::print_json(&json!({
            "bytes": flight.len(),
            "seed": seed,
            "start": flight.start(),
            "end": flight.end(),
            "channels": model.channels(),
            "warnings": model.warnings,
        }))?);
    }
    let [start, end] = [flight.start(), flight.end()].map(format_time);
    output::print(format_args!("Wrote {}: {}, {start} to {end}.\n", out.display(), ByteSize(flight.len())))?;
    let rows = model.channels().into_iter();
    let rows = rows.map(|channel| [channel.id.to_string(), channel.type_name, channel.bytes_per_second.to_string()]);
    Ok(output::print_table(["Channel", "Type", "Bytes/s"], rows)?)
}
