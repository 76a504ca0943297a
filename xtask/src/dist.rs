//! Builds the Debian package, and tries it out.

use crate::machine::{self, Profile, root, run};
use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use spit_lab::output;
use spit_user::cli::Cli;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// From the checkout to the package.
const FILES: [(&str, &str); 13] = [
    ("packaging/spit.toml", "usr/share/spit/spit.toml"),
    ("packaging/spit.service", "lib/systemd/system/spit.service"),
    ("packaging/spit-role@.service", "lib/systemd/system/spit-role@.service"),
    ("packaging/debian/copyright", "usr/share/doc/spit/copyright"),
    ("packaging/asterisk-spit.conf", "usr/share/spit/asterisk-spit.conf"),
    ("packaging/freeswitch-spit.xml", "usr/share/spit/freeswitch-spit.xml"),
    ("packaging/kamailio-verdict.cfg", "usr/share/spit/kamailio-verdict.cfg"),
    ("packaging/kamailio-hep.cfg", "usr/share/spit/kamailio-hep.cfg"),
    ("packaging/alerts.yml", "usr/share/spit/alerts.yml"),
    ("packaging/grafana.json", "usr/share/spit/grafana.json"),
    ("packaging/debian/postrm", "DEBIAN/postrm"),
    ("packaging/debian/postinst", "DEBIAN/postinst"),
    ("packaging/debian/prerm", "DEBIAN/prerm"),
];
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "usr/share/bash-completion/completions/spit"),
    (Shell::Zsh, "usr/share/zsh/vendor-completions/_spit"),
    (Shell::Fish, "usr/share/fish/vendor_completions.d/spit.fish"),
];

fn put(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    fs::create_dir_all(path.parent().context("no folder")?)?;
    Ok(fs::write(path, contents)?)
}

/// Packs `binary`, and gives the package's path in `folder`.
fn pack(binary: &Path, folder: &Path) -> Result<PathBuf> {
    let staging = tempfile::tempdir()?;
    let at = |path: &str| staging.path().join(path);
    put(&at("usr/bin/spit"), fs::read(binary)?)?;
    for (from, to) in FILES {
        put(&at(to), fs::read(root().join(from))?)?;
    }
    // The manual links to the examples beside it.
    let mut manual = machine::files(&root().join("docs"))?;
    manual.extend(machine::files(&root().join("packaging"))?);
    manual.retain(|page| !page.starts_with(root().join("packaging/debian")));
    for page in manual.into_iter().chain([root().join("README.md")]) {
        put(&at("usr/share/doc/spit").join(page.strip_prefix(root())?), fs::read(&page)?)?;
    }
    for (shell, path) in COMPLETIONS {
        let mut script: Vec<u8> = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "spit", &mut script);
        put(&at(path), script)?;
    }
    fs::create_dir_all(at("usr/share/man/man1"))?;
    clap_mangen::generate_to(Cli::command(), at("usr/share/man/man1"))?;
    let [architecture, libc] = ["dpkg --print-architecture", "getconf GNU_LIBC_VERSION"]
        .map(|line| output(Command::new("sh").args(["-c", line])));
    let (architecture, version): (String, &str) =
        (architecture?.trim().to_owned(), env!("CARGO_PKG_VERSION"));
    let control = fs::read_to_string(root().join("packaging/debian/control"))?;
    put(
        &at("DEBIAN/control"),
        control
            .replace("$version", version)
            .replace("$architecture", &architecture)
            .replace("$libc", libc?.trim().trim_start_matches("glibc ")),
    )?;
    let finish: &str =
        "gzip -9n usr/share/man/man1/*; chmod -R u=rwX,go=rX .; chmod 755 usr/bin/spit DEBIAN/p*";
    run(Command::new("sh").args(["-ec", finish]).current_dir(&staging))?;
    let package = folder.join(format!("spit_{version}_{architecture}.deb"));
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "--build"])
            .arg(staging.path())
            .arg(&package),
    )?;
    Ok(package)
}

pub fn build() -> Result<()> {
    machine::install(&[("dpkg", Some("dpkg-deb"))])?;
    let folder = machine::build(Profile::Release)?;
    println!("{}", pack(&folder.join("spit"), &folder)?.display());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_package_holds_a_program_that_accepts_its_config() {
        let folder = tempfile::tempdir().unwrap();
        let package = pack(&spit_lab::binary().unwrap(), folder.path()).unwrap();
        run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(folder.path().join("root")))
            .unwrap();
        let at = |path: &str| folder.path().join("root").join(path);
        assert!(
            output(Command::new(at("usr/bin/spit")).arg("check-config").arg(at(FILES[0].1)))
                .unwrap()
                .ends_with("is valid\n")
        );
        let example = "usr/share/doc/spit/packaging/kamailio-verdict.cfg";
        for path in
            ["usr/share/man/man1/spit-block-import.1.gz", COMPLETIONS[0].1, FILES[1].1, example]
        {
            assert!(at(path).metadata().unwrap().len() > 200, "{path}");
        }
    }
}
