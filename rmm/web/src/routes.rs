//! The table of the API's routes. The router and `/api/openapi.json` are both made from it.

use std::sync::Arc;

use axum::http::Method;
use axum::{Router, middleware};

use crate::description::Route;
use crate::{
    ApiError, Panel, appliance, backup, block_faults, command, description, faults, files, guard, journal, media,
    metrics, operator, page, qualify, recorder, reports, review, state, status, verifications,
};

const BYTES: &str = "application/octet-stream";
const JSON: &str = "application/json";
const FROM_THE_LIST: &str = "As the list gives it.";
const FILE_NAME: &str = "The name in the directory.";

/// A manual `rmm qualify` has only these operations, since any other would disturb a scenario or its evidence.
const WHILE_QUALIFYING: [&str; 6] =
    ["getState", "getStatus", "getSessions", "getTranscript", "answerQualify", "getDescription"];

pub(crate) fn router(panel: Arc<Panel>) -> Router {
    let mut router = page::routes();
    for route in all() {
        if panel.qualify.is_some() && !WHILE_QUALIFYING.contains(&route.id) {
            continue;
        }
        let mut handler = route.handler;
        if !route.is_public {
            handler = handler.route_layer(middleware::from_fn_with_state(panel.clone(), guard::require_token));
        }
        router = router.route(route.path, handler);
    }
    router
        .fallback(async || ApiError::not_found("route; /api/openapi.json lists them"))
        .layer(middleware::from_fn_with_state(panel.clone(), guard::require_host_and_origin))
        .with_state(panel)
}

pub(crate) fn all() -> Vec<Route> {
    let groups = [of_the_module(), of_files(), of_sanitizing(), of_the_appliance(), of_testing(), of_the_recorder()];
    groups.into_iter().flatten().collect()
}

/// These need no token. The directory, and anything else that may name a file, counts as recorded data.
fn of_the_module() -> Vec<Route> {
    let routes = [
        Route::get("/api/status", "getStatus", status::status).summary("State, identity and media"),
        Route::get("/api/state", "getState", state::show).summary(
            "All that the front panel shows, or without the token a part of it. A WebSocket to this address gets a \
             StateChange at each change, and at least once a second",
        ),
        Route::get("/api/health", "getHealth", status::health).summary("The bits of .HEALTH"),
        Route::get("/api/sessions", "getSessions", journal::sessions).summary("Connected hosts, and totals by service"),
        Route::get("/api/media", "getMedia", media::map).summary("A picture of the media, in up to 512 cells"),
        Route::get("/api/bad-blocks", "getBadBlocks", media::bad_blocks).summary("Both tables of Appendix 10-B"),
        Route::get("/api/faults", "getFaults", faults::show).summary("The faults in force"),
        Route::get("/api/discretes", "getDiscretes", recorder::discretes)
            .summary("The recorder's switches and lamps; 404 in the plain profile"),
        Route::get("/metrics", "getMetrics", metrics::metrics)
            .summary("Prometheus's text format")
            .gives(&["text/plain"]),
        Route::get("/api/openapi.json", "getDescription", description::serve).summary("This file").gives(&[JSON]),
    ];
    routes.into_iter().map(Route::public).collect()
}

fn of_files() -> Vec<Route> {
    vec![
        Route::get("/api/files", "listFiles", files::list).summary("The directory"),
        Route::get("/api/files/{name}", "getFile", files::download)
            .summary("Download a file. If an erase or a write overtakes it, the body ends short")
            .path_parameter("name", FILE_NAME)
            .header("Range", "One range of bytes.")
            .gives(&[BYTES])
            .also_gives(206, "The range"),
        Route::new(Method::PUT, "/api/files/{name}", "addFile", operator::upload)
            .summary(
                "Add a file. It needs a Content-Length, and the reply comes once the file has been read back from the \
                 medium",
            )
            .path_parameter(
                "name",
                "A name that section 10.5.3.4 forbids is changed, with a warning, and gets a suffix if another file \
                 has the result.",
            ),
        Route::get("/api/files/{name}/inspection", "inspectFile", files::inspect)
            .summary("What a recording holds, and its faults. It reads the whole file, one request at a time")
            .path_parameter("name", FILE_NAME),
        Route::post("/api/format", "format", operator::format)
            .summary("Make an empty volume on the whole medium. All that it held is lost"),
    ]
}

fn of_sanitizing() -> Vec<Route> {
    vec![
        Route::post("/api/sanitize", "sanitize", operator::sanitize)
            .summary("Begin a sanitize in an operator's name. The status shows how it ends"),
        Route::get("/api/failed-blocks/{name}", "readFailedBlock", review::read_block)
            .summary("The bytes of a block that a sanitize could not erase. The header X-Content-SHA256 has their sum")
            .path_parameter("name", "The block's id, as the failed-erase table gives it.")
            .gives(&[BYTES]),
        Route::post("/api/accept", "acceptBlocks", review::accept)
            .summary("Accept failed blocks in an operator's name"),
        Route::post("/api/verify", "verify", verifications::begin)
            .summary("Begin to read the sanitized medium whole. The list of verifications shows how that ends"),
        Route::get("/api/verifications", "listVerifications", verifications::list)
            .summary("The verification under way, and the records of earlier ones"),
        Route::get("/api/verifications/{name}", "getVerification", verifications::fetch)
            .summary("A verification's signed record, its detached signature or its key")
            .path_parameter("name", FROM_THE_LIST)
            .gives(&[JSON, BYTES]),
        Route::get("/api/reports", "listReports", reports::list).summary("Sanitize reports and certificates"),
        Route::get("/api/reports/{name}", "getReport", reports::fetch)
            .summary("A signed report, its certificate, or a detached signature")
            .path_parameter("name", FROM_THE_LIST)
            .gives(&[JSON, "text/html", "application/pdf", BYTES]),
        Route::get("/api/archive", "listArchive", reports::list_archive)
            .summary("The reports of every USB disk that the module has had"),
        Route::get("/api/archive/{folder}/{name}", "getArchived", reports::fetch_archived)
            .summary("One of those files")
            .path_parameter("folder", FROM_THE_LIST)
            .path_parameter("name", "Of a report, a verification or a key.")
            .gives(&["*/*"]),
    ]
}

fn of_the_appliance() -> Vec<Route> {
    vec![
        Route::get("/api/appliance", "getAppliance", appliance::show).summary("The USB disks, and the machine's clock"),
        Route::post("/api/appliance/choose", "chooseDisk", appliance::choose)
            .summary("Serve this USB disk, and eject the one that is served"),
        Route::post("/api/appliance/eject", "eject", appliance::eject)
            .summary("Write everything out, and let go of the USB disk"),
        Route::post("/api/appliance/clock", "setClock", appliance::set_clock)
            .summary("Set the machine's clock, which dates reports"),
        Route::post("/api/appliance/shutdown", "shutDown", appliance::shut_down)
            .summary("Shut the machine down, unless a job or a recording is under way"),
        Route::get("/api/backup/contents", "describeBackup", backup::describe).summary("What a backup would hold"),
        Route::get("/api/backup", "getBackup", backup::download)
            .summary(
                "The keys and reports of every USB disk, with the secret keys. If they change, the body breaks off",
            )
            .gives(&["application/x-tar"]),
        Route::new(Method::PUT, "/api/backup", "restoreBackup", backup::restore).summary(
            "Restore such a file. The served disk is ejected for it, and served again. No key or record is lost",
        ),
    ]
}

fn of_testing() -> Vec<Route> {
    vec![
        Route::get("/api/events", "followEvents", journal::events)
            .summary("Server-sent events with no end. Each one's data is an Event")
            .header("Last-Event-ID", "Wins over `after`.")
            .gives(&["text/event-stream"]),
        Route::get("/api/transcript", "getTranscript", journal::transcript)
            .summary("Recent events, an Event on each line. If earlier ones are missing, the first line says so")
            .gives(&["application/x-ndjson"]),
        Route::get("/api/deviations", "getDeviations", journal::deviations)
            .summary("Hosts' deviations from the standard"),
        Route::new(Method::DELETE, "/api/deviations", "clearDeviations", journal::clear_deviations)
            .summary("Empty the list, as between two tests"),
        Route::get("/api/deviations.xml", "getJunit", journal::junit)
            .summary("The deviations as JUnit XML, with a test case for each rule")
            .gives(&["application/xml"]),
        Route::post("/api/command", "runCommand", command::run)
            .summary("Run a dot command. All requests share one session"),
        Route::post("/api/faults", "changeFaults", faults::change).summary("Switch faults"),
        Route::new(Method::DELETE, "/api/faults", "clearFaults", faults::clear)
            .summary("Stop the scenario, and switch every fault off"),
        Route::post("/api/faults/block", "changeBlockFault", block_faults::change)
            .summary("Give one block a fault, or take its fault away. The other blocks keep theirs"),
        Route::post("/api/scenario", "playScenario", faults::play).summary("Start a scenario, in place of any other"),
        Route::post("/api/qualify", "answerQualify", qualify::answer)
            .summary("Say what the station has reported, in a manual `rmm qualify`"),
    ]
}

fn of_the_recorder() -> Vec<Route> {
    vec![
        Route::get("/api/recorder", "getRecorder", recorder::show)
            .summary("What the recorder is doing; 404 in the plain profile"),
        Route::post("/api/discretes", "setDiscretes", recorder::switch)
            .summary("Move switches; 409 if the module refuses what they ask"),
        Route::post("/api/discretes/press", "pressDiscrete", recorder::press)
            .summary("Press ERASE or DECLASSIFY once, for the media of a ticket. ENABLE must be on, and then goes off"),
    ]
}
