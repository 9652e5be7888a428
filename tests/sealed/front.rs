//! A stand-in for a sealed module's commands, in front of a disk that another program serves.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;

/// Answers a command in place of the usual reply. `None` leaves the usual one.
pub type Script = dyn Fn(&str) -> Option<String> + Send + Sync;

/// The reply with which the front closes the connection instead.
pub const HANG_UP: &str = "hang up";

/// Serves dot commands on loopback, and returns the address. `ports` are those of FTP and iSCSI.
pub fn serve(ports: [Option<u16>; 2], script: impl Fn(&str) -> Option<String> + Send + Sync + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let script: Arc<Script> = Arc::new(script);
    let [ftp, iscsi] = ports.map(|port| port.map(|it| it.to_string()).unwrap_or_default());
    let usual_reply = move |command: &str| match command {
        ".IDENTIFY" => "ACME, Box, FRONT-1, 1.0, 2.0".into(),
        ".TCPPORTS" => format!("1,{ftp},{iscsi}"),
        ".STATUS" => "S 12 00 00".into(),
        ".SANITIZE" => String::new(),
        _ => "E 00".into(),
    };
    std::thread::spawn(move || {
        for mut link in listener.incoming().flatten() {
            let _ = link.write_all(b"*");
            for line in BufReader::new(link.try_clone().unwrap()).lines().map_while(Result::ok) {
                let reply = script(line.trim()).unwrap_or_else(|| usual_reply(line.trim()));
                let ending = if reply.is_empty() { "*" } else { "\r\n*" };
                if reply == HANG_UP || link.write_all((reply + ending).as_bytes()).is_err() {
                    break;
                }
            }
        }
    });
    address
}
