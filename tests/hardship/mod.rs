//! Rude hosts, slow or failing disks, and everything at once.

mod host_disk_as_root;
mod interleaving;
mod limits;
mod ownership;
mod slow_media;
mod stalls;
