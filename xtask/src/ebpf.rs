//! Builds the eBPF object. It comes out the same, byte for byte, from any folder.

use crate::machine::{self, Need, cargo, root, run};
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use spit_lab::output;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

const TARGET: &str = "bpfel-unknown-none";
/// The product's programs, and the benchmark's.
const OBJECTS: [&str; 2] = ["spit", "probes"];
/// Holds the digest of the sources that the object was built from.
const STAMP: &str = "spit-ebpf/object/sources.sha256";
const SOURCES: [&str; 6] = [
    "spit-ebpf/probes",
    "spit-common/src",
    "spit-common/Cargo.toml",
    "spit-ebpf/src",
    "spit-ebpf/Cargo.toml",
    "spit-ebpf/Cargo.lock",
];

/// Debian's compiler comes with a `core` for BPF, which rustup's does not.
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const COMPILER: [Need; 2] = [("rustc-web", None), ("libstd-rust-web-dev-bpf", None)];
const LLVM: [Need; 2] = [("llvm-22", Some("llvm-strip-22")), ("llvm-22-dev", None)];
const LINKER: &str = "0.13.0";

fn digest() -> Result<String> {
    let mut hash = Sha256::new();
    for source in SOURCES {
        for path in machine::files(&root().join(source))? {
            hash.update(fs::read(path)?);
        }
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n")
}

fn install_tools() -> Result<()> {
    machine::install(&[COMPILER, LLVM].concat())
        .context("the eBPF toolchain is Debian 12's: docs/development.md has another way")?;
    if !output(Command::new("bpf-linker").arg("--version"))
        .is_ok_and(|version| version.contains(LINKER))
    {
        let prefix = output(Command::new("llvm-config-22").arg("--prefix"))?;
        let arguments = [
            "install",
            "bpf-linker",
            "--version",
            LINKER,
            "--locked",
            "--no-default-features",
            "--features",
            "llvm-22",
        ];
        run(cargo(&arguments).env("LLVM_PREFIX", prefix.trim()))?;
    }
    Ok(())
}

/// Gives the folder that holds the objects.
fn compile() -> Result<PathBuf> {
    install_tools()?;
    let (folder, builds) = (root().join("spit-ebpf"), machine::target()?.join("ebpf"));
    run(cargo(&["fetch", "--locked"]).current_dir(&folder))?;
    let home = std::env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or(std::env::home_dir().map(|home| home.join(".cargo")))
        .context("no home")?;
    let registries = fs::read_dir(home.join("registry/src"))?
        .flatten()
        .map(|registry| (registry.path(), "crates"));
    let remap =
        |(from, to): (PathBuf, &str)| format!("--remap-path-prefix={}={to}", from.display());
    let mut flags: Vec<String> = [
        "-Clink-arg=--btf",
        "-Ctarget-cpu=v3",
        // Without these two, clearing a few words is a call to a loop over bytes.
        "-Clink-arg=--disable-expand-memcpy-in-order",
        "-Clink-arg=--disable-memory-builtins",
        "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
    ]
    .map(String::from)
    .into();
    flags.extend([(root().to_owned(), ".")].into_iter().chain(registries).map(remap));
    let mut build = cargo(&["build", "--locked", "--release", "--target", TARGET, "--target-dir"]);
    build.arg(&builds).current_dir(&folder).env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1");
    build.env("RUSTC_WRAPPER", folder.join("stable-rustc"));
    run(build.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))?;
    Ok(builds.join(TARGET).join("release"))
}

pub fn build(check: bool) -> Result<()> {
    let folder = compile()?;
    for name in OBJECTS {
        let (built, committed) = (folder.join(name), format!("spit-ebpf/object/{name}.o"));
        let stripped = built.with_extension("o");
        run(Command::new("llvm-strip-22").arg("-g").arg("-o").args([&stripped, &built]))?;
        if fs::read(root().join(&committed)).ok() != Some(fs::read(&stripped)?) {
            ensure!(
                !check,
                "{committed} is not what the sources build: run `cargo xtask build-ebpf`"
            );
            fs::write(root().join(committed), fs::read(stripped)?)?;
        }
    }
    if !check {
        fs::write(root().join(STAMP), digest()?)?;
    }
    Ok(())
}

/// Lints with Debian's clippy, which matches Debian's compiler.
pub fn lint() -> Result<()> {
    machine::install(&[&COMPILER[..], &[("rust-web-clippy", None)]].concat())?;
    let mut check = cargo(&["check", "--locked", "--target", TARGET, "--target-dir"]);
    check
        .arg(machine::target()?.join("ebpf-lint"))
        .current_dir(root().join("spit-ebpf"))
        .env("RUSTC", DEBIAN_RUSTC)
        .env("RUSTC_BOOTSTRAP", "1");
    run(check
        .env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/clippy-driver")
        .env("CLIPPY_ARGS", "-Dwarnings")
        .env("SYSROOT", "/usr"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_object_is_not_stale() {
        let stamp = fs::read_to_string(root().join(STAMP)).unwrap();
        assert_eq!(
            stamp,
            digest().unwrap(),
            "the eBPF sources have changed: run `cargo xtask build-ebpf`"
        );
    }
}
