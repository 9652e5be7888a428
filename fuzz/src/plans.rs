//! The inputs of generated flights: a flight plan, a setup record, and a recording to be like.

use std::path::Path;
use std::time::Duration;

use rmm_cartridge::flight_plan::FlightPlan;
use rmm_flight::Reading;
use rmm_generate::{Flight, Model};
use rmm_media::Memory;
use rmm_packet::{Checksum, Packet};

const READ_LEN: u64 = 100_000;

/// Takes `input` as each of the three, and reads the flights that come of it.
pub fn plans(input: &[u8]) {
    if let Ok(text) = str::from_utf8(input)
        && let Ok(plan) = toml::from_str::<FlightPlan>(text)
        && let Ok(volume) = plan.into_volume(Path::new(""), |_| Ok(Model::built_in()?))
    {
        for (_, flight) in volume.flights.iter().take(3) {
            read(flight);
        }
    }
    let like = Model::like(&mut Reading::new(&Memory::new(input.to_vec())), 0..input.len() as u64);
    for model in [Model::of_tmats(input), like].into_iter().flatten() {
        if let Ok(flight) = model.flight(1, Flight::DEFAULT_START, Duration::from_secs(61), &[]) {
            assert!(Packet::all(&read(&flight)).all(|packet| packet.checksum() != Checksum::Wrong));
        }
    }
}

/// Reads the end, the middle and the start of `flight`, and returns the start.
fn read(flight: &Flight) -> Vec<u8> {
    let mut bytes = vec![0; READ_LEN.min(flight.len()) as usize];
    for offset in [flight.len().saturating_sub(READ_LEN), flight.len() / 2, 0] {
        flight.read_at(&mut bytes, offset);
    }
    bytes
}
