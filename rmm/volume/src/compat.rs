//! Deprecated forwarders for released names that have changed. This workspace does not use them.

impl crate::Catalog {
    #[deprecated = "use `include_unlisted`"]
    #[doc(hidden)]
    pub fn take_in(&mut self, unlisted: &[crate::Unlisted]) {
        self.include_unlisted(unlisted)
    }
}

impl crate::Editor<'_> {
    #[deprecated = "use `check_can_open`"]
    #[doc(hidden)]
    pub fn may_open(&self, name: &crate::Name) -> Result<(), crate::Error> {
        self.check_can_open(name)
    }
}

impl crate::Volume {
    #[deprecated = "use `trusted_file_ranges`"]
    #[doc(hidden)]
    pub fn sure_files(&self) -> Vec<std::ops::Range<u64>> {
        self.trusted_file_ranges()
    }
}
