//! Files' names: every kind that 10.5.3.4 allows, and some that it forbids.

use crate::Scenario;

pub(super) const SCENARIOS: &[Scenario] = &[
    // The names are taken to be 1 to n, or numbers at all.
    Scenario::new(
        "name-numbers-with-gaps",
        "10.5.2.d",
        "The names are numbers that skip, and two differ only by leading zeros.",
    )
    .cartridge(|it| it.add_flights_named(&["7", "12", "007", "100", "0"])),
    // A name is taken to end in 0x00, or is cut short.
    Scenario::new("name-full-length", "10.5.3.4.b", "Names fill all 56 bytes, and differ only in the last.").cartridge(
        |it| {
            it.add_flights_named(&[
                "flutter_test_point_at_mach_0.85_and_25000_feet_attempt_1",
                "flutter_test_point_at_mach_0.85_and_25000_feet_attempt_2",
            ]);
        },
    ),
    // The same, which a big-endian entry hides, since its address begins with 0x00.
    Scenario::new(
        "name-full-length-first-edition",
        "10.5.3.4.b",
        "A name fills all 56 bytes of a little-endian entry, so no 0x00 follows it.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.use_first_edition();
        it.next_block = 0x2FE9;
        it.add_flights_named(&["flutter_test_point_at_mach_0.85_and_25000_feet_attempt_1"]);
    }),
    // A listing is split at spaces.
    Scenario::new(
        "name-spaces",
        "10.5.3.4.b",
        "Names have spaces, and their first and last words are other files' names.",
    )
    .cartridge(|it| it.add_flights_named(&["run", "1", "run 1", "run  1", "second run of 1"])),
    // Names are made lower case, or compared without regard to case.
    Scenario::new("name-case", "10.5.3.4.b", "Names differ only in the case of their letters.")
        .cartridge(|it| it.add_flights_named(&["Flight", "FLIGHT", "flight"])),
    // Names are made safe for the host, and then collide.
    Scenario::new("name-alike", "10.5.2.d", "Names differ only in punctuation, or in what follows a period.")
        .cartridge(|it| {
            it.add_flights_named(&["run_a", "run-a", "run a", "run+a", "run.a", "run.b", "run", "run.ch10"])
        }),
    // A name goes into a shell, a URL, a pattern or a format string as it is.
    Scenario::new("name-punctuation", "Table 10-8", "Names have the punctuation that the standard allows.").cartridge(
        |it| {
            it.add_flights_named(&["T&E", "$flight", "#2", "100%", "%41", "A", "%s%d", "{1,2}", "(left)", "~a!@^`"]);
        },
    ),
    // A name is taken for an option.
    Scenario::new("name-leading-hyphen", "10.5.3.4.b", "Names begin with a hyphen.")
        .cartridge(|it| it.add_flights_named(&["-1", "-la", "--"])),
    // A name is taken for another line of a listing, or for a folder.
    Scenario::new("name-like-listing", "10.5.3.4", "Names look like the lines and replies of an FTP server.")
        .ftp_only()
        .cartridge(|it| it.add_flights_named(&["total 12", "226 done", "550", "drwxr-xr-x", "May 14 2024", "a..b"])),
    // A name is used on the host as it is.
    Scenario::new("name-reserved-on-hosts", "10.5.3.4", "Names are those of Windows devices, or end in a period.")
        .cartridge(|it| it.add_flights_named(&["CON", "nul", "aux.ch10", "COM1", "end.", "end"])),
    // A copy is overwritten by the station's own temporary file or list, or is passed over as one.
    Scenario::new("name-like-own-files", "10.5.3.4", "Names are those that a station might give to files of its own.")
        .cartridge(|it| {
            it.add_flights_named(&["1.part", "1.tmp", "1", "SHA256SUMS", "manifest.json", "download.log", "file0001"])
        }),
    // Entries are kept in a table by name.
    Scenario::new("name-twice", "10.5.2.d", "Two entries have the same name, which the standard forbids.")
        .iscsi_only()
        .allowing_refusal()
        .cartridge(|it| it.add_flights_named(&["1", "2", "1"])),
    // A name is used as a path.
    Scenario::new(
        "name-with-slashes",
        "Table 10-8",
        "Names have slashes, which the standard forbids, and one leads out of the folder.",
    )
    .iscsi_only()
    .allowing_refusal()
    .cartridge(|it| it.add_flights_named(&["1", "../2", "12/25/2024"])),
    // An entry whose name cannot be decoded is passed over.
    Scenario::new(
        "name-not-ascii",
        "10.5.3.4.a",
        "One name is empty and another is not ASCII, both of which the standard forbids.",
    )
    .iscsi_only()
    .allowing_refusal()
    .cartridge(|it| {
        it.add_flights_named(&["1", "", "", "4"]);
        it.files[2].entry.name = b"Fl\xFCgel".into();
    }),
];
