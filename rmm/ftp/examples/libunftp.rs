//! libunftp serving a folder on loopback, as a baseline for `scripts/bench`: `libunftp FOLDER PORT`.

use std::error::Error;

use unftp_sbe_fs::Filesystem;

#[tokio::main]
#[allow(clippy::expect_used, reason = "libunftp takes a constructor that cannot fail")]
async fn main() -> Result<(), Box<dyn Error>> {
    let [folder, port] = <[String; 2]>::try_from(std::env::args().skip(1).collect::<Vec<_>>())
        .map_err(|_| "usage: libunftp FOLDER PORT")?;
    let storage = move || Filesystem::new(folder.clone()).expect("the folder opens");
    Ok(libunftp::ServerBuilder::new(Box::new(storage)).build()?.listen(format!("127.0.0.1:{port}")).await?)
}
