//! The date and time fields of table 10-7, from which 10.11.4 makes a copy's name.

use jiff::{SignedDuration, Timestamp, tz::Offset};

use crate::Scenario;
use crate::cartridge::{Cartridge, date_field, time_field};
use crate::directory::NO_TIME;

/// Adds a short flight for each date, creation time and close time.
fn with_times(cartridge: &mut Cartridge, times: &[[&[u8; 8]; 3]]) {
    for [date, created, closed] in times {
        let size = 20_000 + 52 * cartridge.files.len() as u64;
        cartridge.add_flight(size).entry.set_times(date, created, closed);
    }
}

pub(super) const SCENARIOS: &[Scenario] = &[
    // The fill is parsed as a number, or the copies get one name.
    Scenario::new("times-unknown", "Table 10-7", "Every date and time is filled with 0x2D.")
        .cartridge(|it| with_times(it, &[[&NO_TIME; 3]; 3])),
    Scenario::new(
        "times-partly-unknown",
        "Table 10-7",
        "The hundredths, the year or the close time alone are filled with 0x2D.",
    )
    .cartridge(|it| {
        with_times(
            it,
            &[
                [b"14052024", b"093000--", b"094500--"],
                [b"1405----", b"10300000", b"10450000"],
                [b"14052024", b"11300000", &NO_TIME],
                [&NO_TIME, b"12300000", b"12450000"],
            ],
        );
    }),
    Scenario::new(
        "times-first-edition",
        "Table 10-3 (first edition)",
        "Unknown dates and times are zeros and spaces, as in the first edition.",
    )
    .iscsi_only()
    .cartridge(|it| {
        it.use_first_edition();
        with_times(it, &[[b"00000000", b"        ", b"        "], [b"00000000", b"00000000", b"00000000"]]);
    }),
    // The times alone name a copy, or tell whether a file is new.
    Scenario::new(
        "times-equal",
        "10.5.1",
        "Files that were recorded side by side have the same times and the same size.",
    )
    .cartridge(|it| {
        for _ in 0..3 {
            it.add_flight(60_004).entry.set_times(b"14052024", b"09300000", b"09450000");
        }
    }),
    // A file that closes before it begins is taken for damage.
    Scenario::new("times-over-midnight", "Table 10-7", "A flight closes on the day after it began, in a new year.")
        .cartridge(|it| {
            with_times(it, &[[b"31122023", b"23500000", b"00100000"], [b"01012024", b"00000000", b"00000000"]])
        }),
    // Day and month change places, or the date goes through a type that cannot hold it.
    Scenario::new(
        "times-calendar",
        "Table 10-7",
        "The dates are a leap day, a day with a leap second, and days of 1970 and 2099.",
    )
    .cartridge(|it| {
        with_times(
            it,
            &[
                [b"29022024", b"12000000", b"12595999"],
                [b"31122016", b"23500000", b"23596050"],
                [b"01011970", b"00000000", b"00000100"],
                [b"13122099", b"08080808", b"09090909"],
            ],
        );
    }),
    // Only files newer than the one before are taken.
    Scenario::new("times-backwards", "10.5.2.g", "Later entries have earlier times.").cartridge(|it| {
        with_times(
            it,
            &[
                [b"15052024", b"09000000", b"09100000"],
                [b"14052024", b"11000000", b"11100000"],
                [b"14052024", b"08000000", b"08100000"],
            ],
        );
    }),
    // A listing is taken to have a year where a recent file has its time of day.
    Scenario::new(
        "times-recent",
        "10.9.3.4",
        "One flight is from this hour and one is years old, so LIST shows them differently.",
    )
    .ftp_only()
    .cartridge(|it| {
        it.add_short_flights(2);
        let recently = Offset::UTC.to_datetime(Timestamp::now()).saturating_sub(SignedDuration::from_mins(30));
        it.files[1].entry.set_times(&date_field(recently), &time_field(recently), &time_field(recently));
    }),
    // Only UTC is known, or 0xFF is taken for an unused entry.
    Scenario::new("time-types", "Table 10-7", "The files have the three time types: UTC, system time and time packet.")
        .iscsi_only()
        .cartridge(|it| {
            it.add_ordinary_flights();
            it.files[1].entry.time_type = 0x01;
            it.files[2].entry.time_type = 0xFF;
        }),
    // An entry whose date cannot be parsed is passed over.
    Scenario::new(
        "times-impossible",
        "Table 10-7",
        "One date is 99999999, one is 0xFF throughout, and one time type is reserved.",
    )
    .iscsi_only()
    .allowing_refusal()
    .cartridge(|it| {
        with_times(it, &[[b"99999999"; 3], [&[0xFF; 8]; 3], [b"14052024", b"09300000", b"09450000"]]);
        it.files[2].entry.time_type = 7;
    }),
];
