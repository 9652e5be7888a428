//! Relays between a host and a module, which let a test act at a chosen moment, or spoil what passes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A port on loopback that takes connections until this is dropped.
pub struct Relay {
    pub address: SocketAddr,
    has_ended: Arc<AtomicBool>,
}

impl Relay {
    /// Runs `session` for each connection, with the relay's own port.
    fn serve(session: impl Fn(TcpStream, u16) -> std::io::Result<()> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), has_ended: Arc::default() };
        let port = relay.address.port();
        let has_ended = relay.has_ended.clone();
        let session = Arc::new(session);
        std::thread::spawn(move || {
            for host in listener.incoming().flatten().take_while(|_| !has_ended.load(SeqCst)) {
                let session = session.clone();
                std::thread::spawn(move || session(host, port));
            }
        });
        relay
    }

    /// Passes dot commands on to the Telnet of `module`, and tells hosts the `data_ports` of FTP and iSCSI. `script`
    /// sees each command first, and may answer it in the module's place.
    pub fn of_commands(
        module: SocketAddr,
        data_ports: [u16; 2],
        script: impl Fn(&str) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        Self::serve(move |mut host, own_port| {
            host.set_nodelay(true)?;
            let mut to_module = TcpStream::connect(module)?;
            let mut from_module = BufReader::new(to_module.try_clone()?);
            let mut reply = Vec::new();
            from_module.read_until(b'*', &mut reply)?;
            host.write_all(&reply)?;
            for line in BufReader::new(host.try_clone()?).lines() {
                let line = line?;
                let [ftp, iscsi] = data_ports;
                let ports = (line == ".TCPPORTS").then(|| format!("{own_port},{ftp},{iscsi}"));
                reply.clear();
                match script(&line).or(ports) {
                    Some(text) if text.is_empty() => reply.push(b'*'),
                    Some(text) => reply.extend(format!("{text}\r\n*").bytes()),
                    None => {
                        to_module.write_all(format!("{line}\r\n").as_bytes())?;
                        if from_module.read_until(b'*', &mut reply)? == 0 {
                            break;
                        }
                    }
                }
                host.write_all(&reply)?;
            }
            Ok(())
        })
    }

    /// Passes bytes on to `module`, and lets `spoil` change each piece that comes back.
    pub fn of_bytes(module: SocketAddr, spoil: impl Fn(&mut [u8]) + Send + Sync + 'static) -> Self {
        Self::serve(move |mut host, _| {
            let mut from_module = TcpStream::connect(module)?;
            host.set_nodelay(true)?;
            let mut to_module = from_module.try_clone()?;
            let mut from_host = host.try_clone()?;
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut from_host, &mut to_module);
                to_module.shutdown(Shutdown::Both)
            });
            let mut buffer = vec![0; 1 << 20];
            while let Ok(count @ 1..) = from_module.read(&mut buffer) {
                spoil(&mut buffer[..count]);
                host.write_all(&buffer[..count])?;
            }
            host.shutdown(Shutdown::Both)
        })
    }

    pub fn host(&self) -> String {
        self.address.to_string()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.has_ended.store(true, SeqCst);
        // This wakes the thread that waits for connections.
        let _ = TcpStream::connect(self.address);
    }
}
