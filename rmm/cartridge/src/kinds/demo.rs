//! The demo volume: three short, generated flights, the same on every run.

use std::path::Path;

use anyhow::Context;
use jiff::civil::{self, DateTime};
use rmm_generate::Flight;
use rmm_media::{Access, BlockSize, Medium};
use rmm_volume::{Editor, Name, TimeType, Times};

use crate::attached::temporary_folder;
use crate::{AttachedMedia, MediaRequest, OpenedMedium};

const SIZE: u64 = 64 << 20;
/// When each flight starts, and how many seconds it lasts.
const FLIGHTS: [(DateTime, u64); 3] = [
    (civil::datetime(2024, 5, 14, 9, 30, 0, 0), 60),
    (civil::datetime(2024, 5, 14, 11, 5, 0, 0), 180),
    (civil::datetime(2024, 5, 15, 8, 45, 0, 0), 600),
];

pub(super) fn open(request: &MediaRequest) -> anyhow::Result<AttachedMedia> {
    let scratch = temporary_folder()?;
    let image = scratch.path().join("demo.img");
    create(&image).context("cannot make the demo volume")?;
    let opened = OpenedMedium::open(&image, request.access(), request.state.as_deref())?;
    let mut attached = AttachedMedia::of_medium(&opened, request)?;
    attached.scratch = Some(scratch);
    Ok(attached)
}

fn create(path: &Path) -> anyhow::Result<()> {
    rmm_os::file::grow_sparsely(&rmm_media::create_visible(path)?, SIZE)?;
    let medium = Medium::open(path, Access::ReadWrite)?;
    rmm_volume::format(&medium, BlockSize::MIN, "DEMO".parse()?)?;
    let mut editor = Editor::open(&medium, BlockSize::MIN)?;
    for (number, (start, seconds)) in (1..).zip(FLIGHTS) {
        let flight = Flight::demo(start, seconds)?;
        let mut recording = vec![0; flight.len() as usize];
        flight.read_at(&mut recording, 0);
        let times = Times::new(TimeType::TimePacket, start, flight.end().time());
        let bytes = editor.add(&Name::numbered(number), flight.len(), times)?;
        editor.write(bytes, &recording[..])?;
    }
    Ok(editor.commit()?)
}
