//! Runs the packet tests on Debian's 6.1 kernel, the oldest that spit supports, under QEMU.

use crate::machine::{self, Need, cargo, run};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use spit_lab::output;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const QEMU: &str = "qemu-system-x86_64";
const NEEDS: [Need; 4] = [
    machine::TIME_ZONES,
    ("iproute2", Some("ip")),
    ("busybox-static", Some("busybox")),
    ("cpio", Some("cpio")),
];
/// What a clsact attachment, a VLAN and a virtio NIC need. They are loaded twice over, since the order of
/// some differs between Debian's builds.
const MODULES: &str = "sch_ingress cls_bpf veth llc stp garp mrp 8021q virtio virtio_ring virtio_pci_legacy_dev \
    virtio_pci_modern_dev virtio_pci failover net_failover virtio_net";
const PASSED: &str = "the tests ended with 0";

fn shell(folder: &Path, script: &str) -> Result<()> {
    run(Command::new("sh").args(["-ec", script]).current_dir(folder).env("PATH", machine::path()))
}

/// It is unpacked, and not installed.
fn kernel(folder: &Path) -> Result<Vec<PathBuf>> {
    if !folder.join("kernel").exists() {
        let depends =
            output(Command::new("apt-cache").args(["depends", "linux-image-cloud-amd64"]))?;
        let package = depends.split_whitespace().find(|name| name.starts_with("linux-image-6.1."));
        let package =
            package.context("apt has no 6.1 kernel: this task needs Debian 12's packages")?;
        shell(
            folder,
            &format!(
                "apt-get -qq download {package}; dpkg-deb --extract {package}_*.deb unpacking; rm {package}_*.deb; mv unpacking kernel"
            ),
        )?;
    }
    machine::files(&folder.join("kernel"))
}

/// Debian's QEMU conflicts with the tools from its backports. So where the machine has none, it and
/// what it lacks are unpacked too.
fn emulator(folder: &Path) -> Result<Command> {
    let mut command = Command::new("timeout");
    command.args(["--foreground", "1500"]);
    if machine::has(QEMU) {
        command.arg(QEMU);
        return Ok(command);
    }
    let own = folder.join("qemu");
    if !own.exists() {
        shell(
            folder,
            "apt-get -qq download $(apt-get --simulate --no-install-recommends install qemu-system-x86 | sed -n 's/^Inst \\([^ ]*\\) .*/\\1/p')
             for it in *.deb; do dpkg-deb --extract \"$it\" unpacking; done; rm *.deb; mv unpacking qemu",
        )?;
    }
    let libraries = ["usr/lib", "lib"].map(|lib| own.join(lib).join("x86_64-linux-gnu"));
    command.env("QEMU_MODULE_DIR", libraries[0].join("qemu"));
    command.env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?);
    command.arg(own.join("usr/bin").join(QEMU));
    for firmware in ["usr/share/qemu", "usr/share/seabios", "/usr/share/seabios"] {
        command.arg("-L").arg(own.join(firmware));
    }
    Ok(command)
}

fn test_program() -> Result<String> {
    let built = output(
        cargo(&[
            "test",
            "--locked",
            "--workspace",
            "--test",
            "packets",
            "--no-run",
            "--message-format",
            "json",
        ])
        .stderr(Stdio::inherit()),
    )?;
    let artefacts = built.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let mut tests = artefacts.filter(|artefact| artefact["target"]["name"] == "packets");
    tests
        .find_map(|artefact| Some(artefact["executable"].as_str()?.to_owned()))
        .context("the packet tests were not built")
}

pub fn test(filter: Option<&str>) -> Result<()> {
    machine::install(&NEEDS)?;
    machine::build(machine::Profile::Quick)?;
    let folder = machine::target()?.join("old-kernel");
    fs::create_dir_all(&folder)?;
    let (files, program, root) = (kernel(&folder)?, test_program()?, folder.join("root"));
    let find = |start: &str| {
        files
            .iter()
            .find(|file| {
                file.file_name().is_some_and(|name| name.to_string_lossy().starts_with(start))
            })
            .with_context(|| format!("the kernel has no {start}"))
    };
    shell(
        &folder,
        &format!(
            "rm -rf root; mkdir -p root/bin root/proc root/sys root/dev root/tmp; cp '{program}' root/packets; cp \"$(command -v busybox)\" \"$(command -v ip)\" \"$(command -v tc)\" root/bin; \
         cp -r --parents /usr/share/zoneinfo root; \
         for it in $(ldd root/packets root/bin/* '{}' 2>/dev/null | grep -o ' /[^ ]*\\|\t/[^ ]*'); do cp --parents \"$it\" root; done",
            spit_lab::binary()?.display()
        ),
    )?;
    fs::copy(spit_lab::binary()?, root.join("spit"))?;
    for module in MODULES.split(' ') {
        fs::copy(find(&format!("{module}.ko"))?, root.join(module))?;
    }
    let init: String = format!(
        "#!/bin/busybox sh\n/bin/busybox --install -s /bin\nexport PATH=/bin\nmount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev\n\
         for round in 1 2; do for it in {}; do insmod /$it 2>/dev/null; done; done\nuname -r\n/packets --include-ignored --nocapture --color never {}\necho the tests ended with $?\npoweroff -f\n",
        MODULES,
        filter.unwrap_or_default()
    );
    fs::write(root.join("init"), init)?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    shell(&root, "find . | cpio --quiet -o -H newc >../initramfs")?;
    let mut qemu = emulator(&folder)?;
    qemu.args([
        "-accel",
        "tcg",
        "-nic",
        "none",
        "-smp",
        "2",
        "-m",
        "2048",
        "-nographic",
        "-no-reboot",
        "-kernel",
    ]);
    qemu.arg(find("vmlinuz")?)
        .arg("-initrd")
        .arg(folder.join("initramfs"))
        .args(["-append", "console=ttyS0 quiet panic=-1"]);
    // Two NICs that are joined only to each other. The driver takes XDP only without these offloads.
    for nic in ["a", "b"] {
        qemu.args(["-netdev", &format!("hubport,id={nic},hubid=0"), "-device"]);
        qemu.arg(format!("virtio-net-pci,netdev={nic},romfile=,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off"));
    }
    let mut guest = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut passed = false;
    for line in BufReader::new(guest.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = spit_user::text::printable(line?.trim_ascii_end());
        passed |= line == PASSED;
        println!("{line}");
    }
    ensure!(guest.wait()?.success() && passed, "the tests failed on the old kernel");
    Ok(())
}
