//! Names that were released and have since changed. They keep working, and nothing in this project uses them.

use crate::{Host, Journal, Work};

impl Host {
    #[deprecated = "use `note_work`"]
    #[doc(hidden)]
    pub fn got_on(&self, work: Work) {
        self.note_work(work);
    }
}

impl Journal {
    #[deprecated = "use `flush_transfers`"]
    #[doc(hidden)]
    pub fn settle(&self) {
        self.flush_transfers();
    }
}
