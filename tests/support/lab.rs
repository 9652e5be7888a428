//! A ground station's network, in namespaces of the test's own that no route leads out of.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::{Child, Command};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{RMM, Ran, Scratch, Server, wait_until};

/// A process that is killed when this is dropped.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        self.0.wait().unwrap();
    }
}

/// A network namespace, which lasts as long as the process that holds it.
pub struct Namespace(Background);

impl Namespace {
    fn new() -> Self {
        let holder = Self(Background(Command::new("unshare").args(["--net", "sleep", "600"]).spawn().unwrap()));
        wait_until("the namespace exists", || {
            fs::read_to_string(format!("/proc/{}/comm", holder.0.0.id())).unwrap() == "sleep\n"
        });
        holder
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.0.0.id())
    }

    pub fn command(&self, scratch: &Scratch, program: &str) -> Command {
        let mut command = scratch.command("nsenter");
        command.args([&format!("--net={}", self.path()), program]);
        command
    }

    pub fn shell(&self, scratch: &Scratch, script: &str) -> Ran {
        Ran::of(self.command(scratch, "sh").args(["-ec", script]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stack {
    Kernel,
    Tap,
}

/// A private network, in which the calling thread is the ground station: 10.9.3.1/8 on the bridge `br0`.
pub struct Lab {
    pub scratch: Scratch,
    ground: Namespace,
}

/// A namespace for one module, whose `eth0` or `tap0` is wired to the bridge as `portN`.
pub struct Bay {
    pub namespace: Namespace,
    arguments: [&'static str; 2],
}

impl Lab {
    /// Runs `test` once for each stack, side by side, each in a lab of its own.
    pub fn on_both_stacks(test: impl Fn(&Self, Stack) + Sync) {
        std::thread::scope(|scope| {
            for stack in [Stack::Kernel, Stack::Tap] {
                let test = &test;
                scope.spawn(move || Self::run(|lab| test(lab, stack)));
            }
        });
    }

    pub fn run(test: impl FnOnce(&Self) + Send) {
        let run = || {
            let lab = Self { scratch: Scratch::with_volume(), ground: Namespace::new() };
            move_into_link_name_space(File::open(lab.ground.path()).unwrap().as_fd(), Some(LinkNameSpaceType::Network))
                .unwrap();
            lab.shell("ip link set lo up; ip link add br0 address 02:00:00:00:00:fe type bridge mcast_snooping 0");
            lab.shell("ip address add 10.9.3.1/8 dev br0; ip link set br0 up; ip route add 239.0.0.0/8 dev br0");
            test(&lab);
        };
        std::thread::scope(|scope| {
            scope.spawn(run);
        });
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.ground.shell(&self.scratch, script).ok().stdout
    }

    /// Gives `namespace` an `eth0` that leads to the bridge.
    pub fn wire(&self, namespace: &Namespace, number: u8) {
        let pid = namespace.0.0.id();
        self.shell(&format!(
            "ip link add port{number} type veth peer name eth0 netns {pid}; ip link set port{number} master br0 up"
        ));
    }

    pub fn bay(&self, stack: Stack, number: u8) -> Bay {
        let namespace = Namespace::new();
        self.wire(&namespace, number);
        let wiring = "ip tuntap add tap0 mode tap; ip link add name inner type bridge mcast_snooping 0
            ip link set tap0 master inner; ip link set eth0 master inner up; ip link set inner up";
        namespace.shell(&self.scratch, if stack == Stack::Tap { wiring } else { "ip link set eth0 mtu 9000" }).ok();
        Bay { namespace, arguments: if stack == Stack::Tap { ["--tap", "tap0"] } else { ["--interface", "eth0"] } }
    }

    /// Starts a module in the bay, on its default ports.
    pub fn serve(&self, bay: &Bay, arguments: &[&str]) -> Server {
        let mut command = bay.namespace.command(&self.scratch, RMM);
        command.arg("serve").args(bay.arguments).args(arguments);
        Server::spawn(&self.scratch, command)
    }

    /// Starts dnsmasq, which answers only an RMM's vendor class and has leases renewed after 4 s.
    pub fn dhcp_server(&self) -> Background {
        let options = "--keep-in-foreground --conf-file=/dev/null --pid-file= --user=root --port=0 --interface=br0 --no-ping \
            --log-facility=- --dhcp-vendorclass=set:rmm,RMM:CH10: --dhcp-ignore=tag:!rmm \
            --dhcp-range=10.20.0.10,10.20.0.99,255.0.0.0,2m --dhcp-option=option:T1,4 --dhcp-authoritative";
        let log = File::create(self.scratch.path("dnsmasq.log")).unwrap();
        let lease_file = format!("--dhcp-leasefile={}", self.scratch.path("leases").display());
        let mut command = self.scratch.command("dnsmasq");
        command.args(options.split_whitespace()).arg(lease_file).stderr(log);
        let server = Background(command.spawn().unwrap());
        wait_until("dnsmasq runs", || self.dhcp_log().contains("IP range"));
        server
    }

    pub fn dhcp_log(&self) -> String {
        String::from_utf8(self.scratch.read("dnsmasq.log")).unwrap()
    }

    pub fn answers_ping(&self, address: &str) -> bool {
        self.scratch.run("ping", ["-c", "1", "-W", "1", address]).code == Some(0)
    }

    /// Drops one packet in a hundred, each way, one MTU at a time.
    pub fn lose_packets(&self) {
        let chain = |hook| {
            format!(
                "chain {hook} {{ type filter hook {hook} priority 0; ip protocol tcp numgen random mod 100 0 counter drop; }}"
            )
        };
        self.scratch.write("loss.nft", format!("table inet loss {{\n{}\n{}\n}}\n", chain("input"), chain("output")));
        self.shell("nft -f loss.nft; ip link set br0 gso_max_segs 1");
    }
}
