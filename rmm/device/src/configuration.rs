//! A recorder taking its setup from the configuration files on the volume (10.3.8).

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use rmm_volume::ConfigurationFile;

use crate::{Device, Error, MAX_TEXT, Slot, Text};

impl Device {
    /// A `SAVE_n` file whose text is not in slot n goes there, and is selected. A `SETUP_RMM` file
    /// becomes the current text, and wins. A plain RMM only carries these files.
    pub fn adopt_configuration(self: &Arc<Self>) {
        if self.recorder.lock().is_none() {
            return;
        }
        let saves = Slot::all().map(|slot| (ConfigurationFile::Save(slot.0), Some(slot)));
        for (file, slot) in saves.chain([(ConfigurationFile::SetupRmm, None)]) {
            match self.adopt(file, slot) {
                Ok(()) | Err(Error::NoSuchFile | Error::Refused(_)) => {}
                Err(error) => self.journal().warn(format_args!("{} is not used: {error}", file.name())),
            }
        }
    }

    fn adopt(self: &Arc<Self>, file: ConfigurationFile, slot: Option<Slot>) -> Result<(), Error> {
        let packets = self.download(file.name().as_str())?;
        let length = packets.size();
        if length > 2 * MAX_TEXT {
            return Err(Error::TooLarge);
        }
        let text = self.scratch_text(|out| rmm_packet::setup::extract(BufReader::new(packets), length, out))?;
        match slot {
            _ if text.size() == 0 => Err(io::Error::other("it holds no text").into()),
            Some(slot) if slot.load(&self.state)?.map_or(Ok(false), |old| is_same(old, text.clone()))? => Ok(()),
            Some(slot) if self.state.is_writable() => {
                self.fill_slot(slot, &text).and_then(|()| self.select_setup(slot))
            }
            _ => self.set_tmats(text),
        }
    }
}

fn is_same(one: Text, other: Text) -> io::Result<bool> {
    let is_as_long = one.size() == other.size();
    let mut pairs = BufReader::new(one).bytes().zip(BufReader::new(other).bytes());
    pairs.try_fold(is_as_long, |so_far, (one, other)| Ok(so_far && one? == other?))
}
