//! What only the system's own tools can tell. Each gives `None` if its tool is not installed.

use std::process::{Command, Stdio};

fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let done = Command::new(program)
        .args(arguments)
        .env("PATH", path)
        .stderr(Stdio::null())
        .output()
        .ok()?;
    done.status.success().then(|| String::from_utf8_lossy(&done.stdout).into_owned())
}

/// The offloads that are on, by the names that ethtool shows.
pub fn offloads(interface: &str) -> Option<Vec<String>> {
    let shown = output("ethtool", &["--show-offload", interface])?;
    Some(
        shown
            .lines()
            .filter_map(|line| Some(line.trim().split_once(": on")?.0.to_owned()))
            .collect(),
    )
}

/// Whether any rule or policy of the firewall drops or rejects what comes in.
pub fn firewall_drops() -> Option<bool> {
    let rules = [
        output("nft", &["--terse", "list", "ruleset"]),
        output("iptables-save", &[]),
        output("ip6tables-save", &[]),
    ];
    rules.iter().flatten().map(|rules| drops(rules)).reduce(|a, b| a || b)
}

/// Container engines drop only what is forwarded, which is left out.
fn drops(rules: &str) -> bool {
    let mut is_forwarding = false;
    rules.to_ascii_lowercase().lines().any(|line| {
        let words: Vec<&str> =
            line.split([' ', '\t', ';']).filter(|word| !word.is_empty()).collect();
        let chain = match words[..] {
            ["chain" | "-a", name, ..] => Some(name),
            [name, ..] => name.strip_prefix(':'),
            [] => None,
        };
        if let Some(chain) = chain {
            is_forwarding = ["forward", "output", "docker"].iter().any(|name| chain.contains(name));
        }
        !is_forwarding && words.iter().any(|word| matches!(*word, "drop" | "reject"))
    })
}

#[cfg(test)]
mod tests {
    use super::drops;

    #[test]
    fn only_what_comes_in_counts() {
        assert!(drops(
            "*filter\n:INPUT ACCEPT [0:0]\n-A f2b-asterisk -s 192.0.2.1/32 -j REJECT --reject-with x"
        ));
        assert!(drops(
            "table inet f {\n\tchain in {\n\t\ttype filter hook input priority 0; policy drop;"
        ));
        assert!(!drops(":INPUT ACCEPT [0:0]\n:FORWARD DROP [0:0]\n-A DOCKER-ISOLATION -j DROP"));
    }
}
