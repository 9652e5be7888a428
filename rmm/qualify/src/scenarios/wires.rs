//! Links that are slow or break, and lawful ways in which another maker's module may speak.

use std::time::Duration;

use super::damage::with_bad_sector_in_mid_file;
use crate::Scenario;
use crate::scenario::{Change, Moment, Precondition};

pub(super) const SCENARIOS: &[Scenario] = &[
    // The station leans on something that our module has and the next one lacks.
    Scenario::new("minimal-module", "10.9.3", "The module has no optional feature, as with `rmm serve --strict`.")
        .strict(),
    // One read from the socket is taken to give a whole reply.
    Scenario::new("replies-in-pieces", "RFC 793", "Every reply arrives in pieces of three bytes.")
        .cartridge(|it| it.add_short_flights(2))
        .faults("reply_pieces = 3"),
    // The station sleeps for a moment, and takes what has come by then.
    Scenario::new("replies-late", "RFC 793", "Every reply is 120 ms late.")
        .cartridge(|it| it.add_short_flights(1))
        .faults("reply_delay = '120ms'"),
    // A short read from the socket is taken for the end.
    Scenario::new("link-slow", "RFC 793", "The link carries 10 Mbit/s.").faults("rate_limit = '10 Mbit/s'"),
    // A timeout is taken for the end.
    Scenario::new(
        "link-stalls",
        "RFC 793",
        "The link carries nothing for three seconds in the middle of the download.",
    )
    .allowing_refusal()
    .when(Moment::Midway, Change::Stall(Duration::from_secs(3))),
    // The station waits for a reply without a timeout.
    Scenario::new(
        "link-dies",
        "RFC 793",
        "The module stops answering in the middle of the download, and closes nothing.",
    )
    .allowing_refusal()
    .awaiting_timeouts()
    .when(Moment::Midway, Change::Faults("reply_delay = '600s'")),
    // A broken connection is taken for the end, or the download resumes at the wrong place.
    Scenario::new("link-cut", "RFC 793", "The connection is reset once, in the middle of a flight.")
        .allowing_refusal()
        .faults("drop_after_bytes = 400001"),
    // After its last retry, the station goes on as if it had worked. Or a second resume goes wrong.
    Scenario::new("link-cut-often", "RFC 793", "Five connections in a row are reset, each after 200 kB.")
        .allowing_refusal()
        .cartridge(|it| {
            it.add_flight(1_500_004);
            it.add_short_flights(1);
        })
        .faults("drop_after_bytes = 200003\ndrop_count = 5"),
    // The reply after the data is ignored.
    Scenario::new(
        "ftp-cut-quietly",
        "RFC 959, 4.2",
        "A data connection closes normally 100 bytes early, and only the reply 426 tells.",
    )
    .ftp_only()
    .allowing_refusal()
    .faults("dialects = ['ftp-orderly-close']\ndrop_after_bytes = 700000"),
    Scenario::new(
        "ftp-bad-sector-quietly",
        "RFC 959, 4.2",
        "A data connection closes normally at a bad sector, and only the reply 451 tells.",
    )
    .ftp_only()
    .allowing_refusal()
    .cartridge(with_bad_sector_in_mid_file)
    .faults("dialects = ['ftp-orderly-close']"),
    // Each line is taken for a reply.
    Scenario::new("ftp-multiline-replies", "RFC 959, 4.2", "The greeting and other replies have several lines.")
        .ftp_only()
        .faults("dialects = ['ftp-multiline']"),
    // The numbers are looked for between parentheses.
    Scenario::new("ftp-bare-pasv", "RFC 1123, 4.1.2.6", "The reply to PASV has no parentheses, and there is no EPSV.")
        .ftp_only()
        .strict()
        .faults("dialects = ['ftp-bare-pasv']"),
    // Only 150 and 226 are known, or the size is taken from the 150.
    Scenario::new(
        "ftp-other-codes",
        "RFC 959, 5.4",
        "A transfer begins with a reply that gives no size, and ends with 250.",
    )
    .ftp_only()
    .faults("dialects = ['ftp-other-codes']"),
    // LIST is parsed as the output of `ls -l`, and other lines are passed over.
    Scenario::new(
        "ftp-dos-listing",
        "RFC 959, 4.1.3",
        "LIST has the form of MS-DOS, since RFC 959 fixes only the form of NLST.",
    )
    .ftp_only()
    .faults("dialects = ['ftp-dos-list']"),
    // Whatever is no file is passed over in silence.
    Scenario::new("ftp-volume-folder", "10.9.3.4", "The files are in a folder that is named after the volume.")
        .ftp_only()
        // The standard does not say how the files are laid out.
        .allowing_refusal()
        .faults("dialects = ['ftp-volume-folder']"),
    // BUSY is taken for an error, or for data.
    Scenario::new("scsi-busy", "Table 10-5", "The first three SCSI commands get BUSY status.")
        .iscsi_only()
        .faults("busy_count = 3"),
    Scenario::new(
        "scsi-busy-midway",
        "Table 10-5",
        "Five SCSI commands in a row get BUSY status in the middle of the download.",
    )
    .iscsi_only()
    .when(Moment::Midway, Change::Faults("busy_count = 5")),
    // The retries are counted over the whole download.
    Scenario::new("scsi-busy-often", "Table 10-5", "About one SCSI command in four gets BUSY status.")
        .iscsi_only()
        .cartridge(|it| it.add_short_flights(30))
        .faults("seed = 1\nbusy_percent = 25"),
    // GOOD is taken to mean that the buffer is full.
    Scenario::new(
        "scsi-short-read",
        "RFC 3720, 10.4.5",
        "A READ ends with GOOD after half of its blocks, which the residual count tells.",
    )
    .iscsi_only()
    .allowing_refusal()
    .cartridge(|it| {
        it.add_flight(700_100);
        it.capacity = Some(it.next_block);
    })
    .faults("short_read_count = 1"),
    // The first command is expected to fail.
    Scenario::new("scsi-no-login-attention", "Table 10-5", "A session's first command gets no unit attention.")
        .iscsi_only()
        .without_login_attention(),
    // Only LUN 0 is tried.
    Scenario::new("scsi-lun-32", "10.4.3.1.a", "The disk is at LUN 32, and LUN 0 is absent.")
        .iscsi_only()
        // That clause is written for recorders, and 10.9.6.2.b has an RMM's media at LUN 0.
        .allowing_refusal()
        .faults("dialects = ['scsi-lun-32']"),
    // The sense key is looked for in byte 2, whatever the response code says.
    Scenario::new(
        "scsi-descriptor-sense",
        "SPC-4, 4.5.2",
        "Sense data have the descriptor format, beginning with those of a session's unit attention.",
    )
    .iscsi_only()
    .faults("dialects = ['scsi-descriptor-sense']"),
    // Padding is skipped only after text.
    Scenario::new(
        "scsi-vendor-sense",
        "RFC 3720, 10.2",
        "Sense data end in three vendor's bytes, so their data segment is padded.",
    )
    .iscsi_only()
    .faults("dialects = ['scsi-vendor-sense']"),
    // The first Login Response is taken to end the login.
    Scenario::new(
        "iscsi-longer-login",
        "RFC 3720, 10.13",
        "The first Login Response of the operational stage has no Transit bit.",
    )
    .iscsi_only()
    .faults("dialects = ['iscsi-longer-login']"),
    // MaxCmdSN is never looked at.
    Scenario::new(
        "iscsi-closing-window",
        "RFC 3720, 3.2.2.1",
        "The command window closes for 50 ms after every fourth command, and a NOP-In opens it.",
    )
    .iscsi_only()
    .cartridge(|it| it.add_short_flights(12))
    .faults("dialects = ['iscsi-closing-window']"),
    // Sequence numbers are taken never to wrap.
    Scenario::new("iscsi-high-stat-sn", "RFC 3720, 3.2.2.2", "StatSN begins just below 2^32, and wraps.")
        .iscsi_only()
        .faults("dialects = ['iscsi-high-stat-sn']"),
    // The next PDU is taken for the answer.
    Scenario::new("iscsi-pings", "RFC 3720, 10.19", "The module sends NOP-In pings between a command and its data.")
        .iscsi_only()
        .faults("dialects = ['iscsi-pings']"),
    // The status is expected in the last Data-In PDU.
    Scenario::new("iscsi-separate-status", "RFC 3720, 10.7.3", "GOOD always comes in a SCSI Response PDU of its own.")
        .iscsi_only()
        .faults("dialects = ['iscsi-separate-status']"),
    // One PDU, or the first with the F bit, is taken to end the data.
    Scenario::new(
        "iscsi-small-segments",
        "RFC 3720, 10.7",
        "Data come in PDUs of 512 bytes, and in several sequences.",
    )
    .iscsi_only()
    .faults("dialects = ['iscsi-small-segments']"),
    // Telnet is taken for a bare socket.
    Scenario::new(
        "telnet-options",
        "10.9.4.2",
        "The module negotiates Telnet options, and puts Telnet commands in its replies.",
    )
    .if_station(Precondition::UsesTelnet)
    .faults("dialects = ['telnet-options']"),
];
